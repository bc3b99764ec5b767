"""Stage II's parameters and their priors.

The features of a send are f = (1, components, covariates), with the segment-specific covariates first. Its log odds at
one stage are f'(common + segment) + message + cell + offset.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sojourn.statistics.arrays import Arrays, Floats

SPREADS = ("components", "slopes", "messages", "messages_by_segment")
COMPONENTS, SLOPES, MESSAGES, CELLS = range(len(SPREADS))


class Effects(NamedTuple):
    """The first axis is the stage. A part that the model lacks has a last axis of length 0."""

    common: Floats  # α and the means of a, ν and β: (stages, features)
    segment: Floats  # how a, ν and β differ from those means: (stages, segments, leading features)
    message: Floats  # the part of γ that all segments share: (stages, messages)
    cell: Floats  # the rest of γ: (stages, segments, messages)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        return cls(*(arrays[name] for name in cls._fields))

    def towards(self, other: "Effects", share: float) -> "Effects":
        return Effects(*(mine + share * (theirs - mine) for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: "Effects") -> "Effects":
        return Effects(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    def coefficients(self) -> Floats:
        """Of the features, with shape (stages, segments, features)."""
        total = np.repeat(self.common[:, None], self.segment.shape[1], axis=1)
        total[..., : self.segment.shape[2]] += self.segment
        return total

    def residuals(self, messages: int) -> Floats:
        """γ, with shape (stages, segments, messages)."""
        total = np.zeros((*self.segment.shape[:2], messages))
        total[..., : self.message.shape[1]] += self.message[:, None]
        total[..., : self.cell.shape[2]] += self.cell
        return total


class Spreads(NamedTuple):
    """How much the parts other than `common` vary."""

    scales: Floats  # standard deviations: (stages, SPREADS)
    intercepts: Floats  # Σ, the covariance of a segment's intercepts: (stages, stages)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        return cls(*(arrays[name] for name in cls._fields))


@dataclass(frozen=True)
class Prior:
    intercept: float = 10.0  # standard deviations, on the scale of `Columns`
    slope: float = 2.5
    scale: float = 0.5  # of the half-normal prior on each of `Spreads.scales`
    variance: float = 0.25  # Σ is inverse-Wishart with this times I as its mean,
    freedom: float = 2.0  # and this many more degrees of freedom than there are stages


@dataclass(frozen=True)
class Structure:
    """The sizes of one Stage II model."""

    stages: int
    segments: int
    constants: Floats  # the features that the message fixes: (messages, 1 + components)
    covariates: int
    varying: int  # of the covariates
    residuals: bool
    prior: Prior = Prior()

    @property
    def messages(self) -> int:
        return len(self.constants)

    @property
    def fixed(self) -> int:
        return int(self.constants.shape[1])

    @property
    def common_precision(self) -> Floats:
        return np.repeat([self.prior.intercept**-2, self.prior.slope**-2], [1, self.fixed - 1 + self.covariates])

    def zeros(self) -> Effects:
        several, residuals = self.segments > 1, self.messages * self.residuals
        return Effects(
            np.zeros((self.stages, self.fixed + self.covariates)),
            np.zeros((self.stages, self.segments, (self.fixed + self.varying) * several)),
            np.zeros((self.stages, residuals)),
            np.zeros((self.stages, self.segments, residuals * several)),
        )

    def usual_spreads(self) -> Spreads:
        scales = np.full((self.stages, len(SPREADS)), self.prior.scale / 2)
        return Spreads(scales, self.prior.variance * np.eye(self.stages))

    def members(self, effects: Effects) -> list[Floats]:
        """Views of the effects that each of `SPREADS` governs, with the stage as the first axis."""
        return [effects.segment[..., 1 : self.fixed], effects.segment[..., self.fixed :], effects.message, effects.cell]

    def log_prior(self, effects: Effects, spreads: Spreads) -> float:
        """Less a constant that depends only on the spreads."""
        intercepts = effects.segment[..., :1].reshape(self.stages, -1)
        total = (effects.common**2 * self.common_precision).sum()
        total += (intercepts * np.linalg.solve(spreads.intercepts, intercepts)).sum()
        for values, scale in zip(self.members(effects), spreads.scales.T, strict=True):
            total += ((values.T / scale) ** 2).sum()
        return float(-total / 2)
