"""The parameters of both stages. Their field names are stored in parameters.npz and in checkpoints."""

from typing import NamedTuple, Self

import numpy as np

from sojourn.statistics.arrays import Arrays, Floats

# The groups of effects that each have a standard deviation, and their positions in `Spreads.scales`.
SPREADS = ("components", "slopes", "messages", "messages_by_segment")
COMPONENTS, SLOPES, MESSAGES, CELLS = range(len(SPREADS))


class Segmentation(NamedTuple):
    """Stage I's parameters, in the natural form of `families`. The first axis is the history column."""

    own: Floats  # τ: (columns, segments, 1 + segment-specific covariates)
    shared: Floats  # δ: (columns, global covariates)
    nu: Floats  # (columns,): the precision of a normal column, or the dispersion of a count

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields."""
        return cls(*(arrays[name] for name in cls._fields))

    @property
    def size(self) -> int:
        """The number of segments."""
        return int(self.own.shape[1])

    def natural(self, design: Floats) -> Floats:
        """The natural parameter η = w̃'τ + w'δ, with shape (columns, rows of the design, segments)."""
        varying = self.own.shape[2]
        natural: Floats = design[:, :varying] @ self.own.swapaxes(1, 2)
        natural += (self.shared @ design[:, varying:].T)[..., None]
        return natural


class Effects(NamedTuple):
    """Stage II's coefficients. The first axis is the stage. A part that the model lacks has a last axis of length 0.

    The features of a send are f = (1, components, covariates), with the segment-specific covariates first. Its log
    odds at one stage are f'(common + segment) + message + cell + offset.
    """

    common: Floats  # α, θ and the means of a, ν and β: (stages, features)
    segment: Floats  # how a, ν and β differ from those means: (stages, segments, leading features)
    message: Floats  # the part of γ that all segments share: (stages, messages)
    cell: Floats  # the rest of γ: (stages, segments, messages)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields."""
        return cls(*(arrays[name] for name in cls._fields))

    def towards(self, other: "Effects", share: float) -> "Effects":
        """The point that lies this share of the way to `other`."""
        return Effects(*(mine + share * (theirs - mine) for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: "Effects") -> "Effects":
        """The difference from `other`."""
        return Effects(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    def coefficients(self) -> Floats:
        """Each segment's coefficients of the features, with shape (stages, segments, features)."""
        total = np.repeat(self.common[:, None], self.segment.shape[1], axis=1)
        total[..., : self.segment.shape[2]] += self.segment
        return total

    def residuals(self, messages: int) -> Floats:
        """The message residuals γ, with shape (stages, segments, messages)."""
        total = np.zeros((*self.segment.shape[:2], messages))
        total[..., : self.message.shape[1]] += self.message[:, None]
        total[..., : self.cell.shape[2]] += self.cell
        return total

    def intercepts(self) -> Floats:
        """How the segments' intercepts differ from their mean: (stages, segments), or (stages, 0) for one segment."""
        return self.segment[..., :1].reshape(len(self.segment), -1)

    def by_spread(self, first_covariate: int) -> list[Floats]:
        """Views of the effects that each of `SPREADS` governs, given where the covariates begin among the features."""
        return [self.segment[..., 1:first_covariate], self.segment[..., first_covariate:], self.message, self.cell]


class Spreads(NamedTuple):
    """Stage II's variance components: how much the effects other than `common` vary."""

    scales: Floats  # standard deviations: (stages, SPREADS)
    intercepts: Floats  # Σ, the covariance of a segment's intercepts: (stages, stages)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields."""
        return cls(*(arrays[name] for name in cls._fields))


class State(NamedTuple):
    """All of Stage II's parameters."""

    effects: Effects
    spreads: Spreads

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields of both parts."""
        return cls(Effects.of(arrays), Spreads.of(arrays))

    def record(self) -> Arrays:
        """What one draw keeps. The cell residuals are many, and so are kept in single precision."""
        return self.effects._asdict() | self.spreads._asdict() | {"cell": self.effects.cell.astype(np.float32)}
