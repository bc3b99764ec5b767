"""A log likelihood that is quadratic in the effects, and the Gaussian that it makes with their prior.

It stands for X'ΩX of the paper's expanded design, equations (8) and (9), which is never formed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from sojourn.models.messages.estimation.arrowhead import BlockArrowhead
from sojourn.models.messages.estimation.likelihood import ResponseSums
from sojourn.models.messages.estimation.parameters import CELLS, COMPONENTS, MESSAGES, SLOPES, Effects, Spreads
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Quadratic:
    """g'v − v'Hv/2, summed over (stage, segment), where v has that segment's coefficients and then its residuals.

    The fields are sums over rows with features f, weight w and working response r.
    """

    structure: Structure
    gram: Floats  # Σ w·ff': (stages, segments, features, features)
    response: Floats  # Σ r·f: (stages, segments, features)
    cell_features: Floats  # Σ w·f: (stages, segments, messages, features); the first feature gives the cell's weight
    cell_response: Floats  # Σ r: (stages, segments, messages)

    @classmethod
    def of(cls, structure: Structure, sums: ResponseSums) -> Self:
        """From the workers' sums, which leave out the features that the message decides."""
        message_features = structure.message_features
        first = structure.first_covariate
        weighted_covariates = sums.by_cell[..., :-2]
        cell_weight = sums.by_cell[..., -2:-1]
        cell_response = sums.by_cell[..., -1]
        cell_features = np.concatenate([cell_weight * message_features, weighted_covariates], axis=-1)

        stages, segments, _, features = cell_features.shape
        gram = np.empty((stages, segments, features, features))
        gram[..., :first, :] = message_features.T @ cell_features
        gram[..., first:, :first] = gram[..., :first, first:].swapaxes(-1, -2)
        triangle = sums.by_segment[..., :-1, :]
        gram[..., first:, first:] = triangle + np.tril(triangle, -1).swapaxes(-1, -2)
        response = np.concatenate([cell_response @ message_features, sums.by_segment[..., -1, :]], axis=-1)
        return cls(structure, gram, response, cell_features, cell_response)

    def vectors(self, effects: Effects) -> Floats:
        """The effects as v, with shape (stages, segments, features + messages)."""
        return np.concatenate([effects.coefficients(), effects.residuals(self.structure.messages)], axis=-1)

    @property
    def gradient(self) -> Floats:
        """g, the gradient at 0, with the shape of v."""
        return np.concatenate([self.response, self.cell_response], axis=-1)

    def hessian_times(self, vectors: Floats) -> Floats:
        """Hv, with the shape of v. H is the Hessian of minus the log likelihood."""
        features = self.cell_features.shape[-1]
        coefficients = vectors[..., :features, None]
        residuals = vectors[..., features:, None]
        of_coefficients = self.gram @ coefficients + self.cell_features.swapaxes(-1, -2) @ residuals
        of_residuals = self.cell_features @ coefficients + self.cell_features[..., :1] * residuals
        return np.concatenate([of_coefficients, of_residuals], axis=-2)[..., 0]

    def solve(self, spreads: Spreads, rng: Generator | None = None, noise: float = 1.0) -> Effects:
        """The posterior mode of the effects; given `rng`, a joint draw with `noise` times their spread.

        The cell residuals are integrated out one by one, which leaves a block for each segment and a shared corner.
        """
        effects = self.structure.zeros()
        cell_weight = self.cell_features[..., 0]
        cell_variance = np.zeros_like(cell_weight)  # given all other effects
        if effects.cell.size:
            cell_variance = 1 / (cell_weight + spreads.scales[:, CELLS, None, None] ** -2)

        own, shared = self._integrate_cells(cell_variance)._arrowhead(effects, spreads).solve(rng, noise)
        stages, features = effects.common.shape
        effects.segment[:] = own.reshape(len(own), stages, -1).swapaxes(0, 1)
        effects.common[:], effects.message[:] = np.hsplit(shared.reshape(stages, -1), [features])

        if effects.cell.size:
            by_features = (self.cell_features @ effects.coefficients()[..., None])[..., 0]
            explained = by_features + cell_weight * effects.message[:, None]
            effects.cell[:] = cell_variance * (self.cell_response - explained)
            if rng is not None:
                effects.cell[:] += noise * np.sqrt(cell_variance) * rng.standard_normal(cell_variance.shape)
        return effects

    def _integrate_cells(self, cell_variance: Floats) -> "Quadratic":
        """The quadratic in the other effects, once the cell residuals are integrated out."""
        shrunk = (self.cell_features * cell_variance[..., None]).swapaxes(-1, -2)
        remaining = 1 - cell_variance * self.cell_features[..., 0]
        return Quadratic(
            self.structure,
            gram=self.gram - shrunk @ self.cell_features,
            response=self.response - (shrunk @ self.cell_response[..., None])[..., 0],
            cell_features=self.cell_features * remaining[..., None],
            cell_response=self.cell_response * remaining,
        )

    def _arrowhead(self, template: Effects, spreads: Spreads) -> BlockArrowhead:
        """The log posterior. A block holds one segment's effects at all stages, which Σ ties together.

        The corner holds, stage by stage, the mean effects and then the messages' residuals.
        """
        structure = self.structure
        stages, segments, own = template.segment.shape
        features = template.common.shape[1]
        messages = template.message.shape[1]
        shared = features + messages
        blocks = np.zeros((segments, stages, own, stages, own))
        cross = np.zeros((segments, stages, own, stages, shared))
        corner = np.zeros((stages, shared, stages, shared))
        own_sizes = [1, structure.first_covariate - 1, structure.varying]  # the intercept, components and slopes

        for stage, scales in enumerate(spreads.scales):
            gram = self.gram[stage]
            cells = self.cell_features[stage, :, :messages]
            prior_precision = np.repeat([0, *scales[[COMPONENTS, SLOPES]] ** -2], own_sizes)
            blocks[:, stage, :, stage] = gram[:, :own, :own] + np.diag(prior_precision[:own])
            cross[:, stage, :, stage, :features] = gram[:, :own]
            cross[:, stage, :, stage, features:] = cells[..., :own].swapaxes(1, 2)

            by_message = cells.sum(axis=0)
            square = corner[stage, :, stage]
            square[:features, :features] = gram.sum(axis=0) + np.diag(structure.common_precision)
            square[features:, :features] = by_message
            square[:features, features:] = by_message.T
            square[features:, features:] = np.diag(by_message[:, 0] + scales[MESSAGES] ** -2)
        if own:
            blocks[:, :, 0, :, 0] += np.linalg.inv(spreads.intercepts)

        shared_gradient = np.hstack([self.response.sum(axis=1), self.cell_response[..., :messages].sum(axis=1)])
        return BlockArrowhead(
            blocks=blocks.reshape(segments, stages * own, stages * own),
            cross=cross.reshape(segments, stages * own, stages * shared),
            corner=corner.reshape(stages * shared, stages * shared),
            own_gradient=self.response[..., :own].swapaxes(0, 1).reshape(segments, stages * own),
            shared_gradient=shared_gradient.ravel(),
        )
