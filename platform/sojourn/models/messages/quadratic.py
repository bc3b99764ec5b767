"""A log likelihood that is quadratic in the effects, and the Gaussian that it makes with their prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from sojourn.models.messages.arrow import Arrow
from sojourn.models.messages.cells import Sums
from sojourn.models.messages.effects import CELLS, COMPONENTS, MESSAGES, SLOPES, Effects, Spreads, Structure
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Quadratic:
    """Sums over the features f, by (stage, segment) or by (stage, segment, message)."""

    structure: Structure
    gram: Floats  # Σ w·ff'
    pull: Floats  # Σ r·f
    cell_features: Floats  # Σ w·f, whose first entry is the cell's weight
    cell_pull: Floats  # Σ r

    @classmethod
    def of(cls, structure: Structure, sums: Sums) -> Self:
        constants, fixed = structure.constants, structure.fixed
        weighted_x, weight, response = sums.by_cell[..., :-2], sums.by_cell[..., -2:-1], sums.by_cell[..., -1]
        features = np.concatenate([weight * constants, weighted_x], axis=-1)
        gram = np.empty((*features.shape[:2], features.shape[3], features.shape[3]))
        gram[..., :fixed, :] = constants.T @ features
        gram[..., fixed:, :fixed] = gram[..., :fixed, fixed:].swapaxes(-1, -2)
        triangle = sums.by_segment[..., :-1, :]
        gram[..., fixed:, fixed:] = triangle + np.tril(triangle, -1).swapaxes(-1, -2)
        pull = np.concatenate([response @ constants, sums.by_segment[..., -1, :]], axis=-1)
        return cls(structure, gram, pull, features, response)

    def spelled_out(self, effects: Effects) -> Floats:
        """For each (stage, segment), its coefficients and residuals as the v of the quadratic g'v − v'Hv/2."""
        return np.concatenate([effects.coefficients(), effects.residuals(self.structure.messages)], axis=-1)

    @property
    def gradient(self) -> Floats:
        """g."""
        return np.concatenate([self.pull, self.cell_pull], axis=-1)

    def times(self, vectors: Floats) -> Floats:
        """Hv."""
        features = self.cell_features
        coefficients, residuals = vectors[..., : features.shape[-1], None], vectors[..., features.shape[-1] :, None]
        above = self.gram @ coefficients + features.swapaxes(-1, -2) @ residuals
        return np.concatenate([above, features @ coefficients + features[..., :1] * residuals], axis=-2)[..., 0]

    def solve(self, spreads: Spreads, rng: Generator | None = None, noise: float = 1.0) -> Effects:
        """The mode of the effects; given `rng`, a joint draw with `noise` times their spread.

        The cell residuals are integrated out one by one, which leaves a block for each segment and a shared corner.
        """
        effects, weight = self.structure.zeros(), self.cell_features[..., 0]
        variance = np.zeros_like(weight)
        if effects.cell.size:
            variance = 1 / (weight + spreads.scales[:, CELLS, None, None] ** -2)
        own, shared = self._without_cells(variance)._arrow(effects, spreads).solve(rng, noise)
        stages, features = effects.common.shape
        effects.segment[:] = own.reshape(len(own), stages, -1).swapaxes(0, 1)
        effects.common[:], effects.message[:] = np.hsplit(shared.reshape(stages, -1), [features])
        if effects.cell.size:
            explained = (self.cell_features @ effects.coefficients()[..., None])[..., 0] + weight * effects.message[
                :, None
            ]
            effects.cell[:] = variance * (self.cell_pull - explained)
            if rng is not None:
                effects.cell[:] += noise * np.sqrt(variance) * rng.standard_normal(variance.shape)
        return effects

    def _without_cells(self, variance: Floats) -> "Quadratic":
        shrunk = (self.cell_features * variance[..., None]).swapaxes(-1, -2)
        left = 1 - variance * self.cell_features[..., 0]
        return Quadratic(
            self.structure,
            self.gram - shrunk @ self.cell_features,
            self.pull - (shrunk @ self.cell_pull[..., None])[..., 0],
            self.cell_features * left[..., None],
            self.cell_pull * left,
        )

    def _arrow(self, like: Effects, spreads: Spreads) -> Arrow:
        """A block holds one segment's effects at all stages, which Σ ties together. The corner holds the rest."""
        structure, (stages, segments, own) = self.structure, like.segment.shape
        features, messages = like.common.shape[1], like.message.shape[1]
        shared = features + messages
        blocks, cross = (np.zeros((segments, stages, own, stages, width)) for width in (own, shared))
        corner = np.zeros((stages, shared, stages, shared))
        for stage, scales in enumerate(spreads.scales):
            gram, cells = self.gram[stage], self.cell_features[stage, :, :messages]
            prior = np.repeat([0, *scales[[COMPONENTS, SLOPES]] ** -2], [1, structure.fixed - 1, structure.varying])
            blocks[:, stage, :, stage] = gram[:, :own, :own] + np.diag(prior[:own])
            cross[:, stage, :, stage, :features] = gram[:, :own]
            cross[:, stage, :, stage, features:] = cells[..., :own].swapaxes(1, 2)
            by_message, square = cells.sum(axis=0), corner[stage, :, stage]
            square[:features, :features] = gram.sum(axis=0) + np.diag(structure.common_precision)
            square[features:, :features], square[:features, features:] = by_message, by_message.T
            square[features:, features:] = np.diag(by_message[:, 0] + scales[MESSAGES] ** -2)
        if own:
            blocks[:, :, 0, :, 0] += np.linalg.inv(spreads.intercepts)
        return Arrow(
            blocks.reshape(segments, stages * own, stages * own),
            cross.reshape(segments, stages * own, stages * shared),
            corner.reshape(stages * shared, stages * shared),
            self.pull[..., :own].swapaxes(0, 1).reshape(segments, stages * own),
            np.hstack([self.pull.sum(axis=1), self.cell_pull[..., :messages].sum(axis=1)]).ravel(),
        )
