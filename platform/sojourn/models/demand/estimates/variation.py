"""The sampling variation of one group's fit, as it is stored for the totals of a what-if."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimates.uncertainty import DeltaMethod
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics.arrays import Arrays, Floats

DRAWS = 2000  # where there are no replicates


@dataclass(frozen=True)
class Variation:
    """The points of an `Uncertainty`, with the fit first. The names of the fields are the stored format."""

    points: Floats  # (points, parameters); see `Parameters.point`
    absorbed: Floats  # (points, effects)
    shocks: Floats  # (points, segments); see `GroupFit.shock`
    effect_variance: Floats  # (effects,) of each absorbed effect on its own, which the points leave out
    clusters: int  # for the delta method's points; 0 for replicates
    ends_with_rough_fit: bool = False  # whether a lightly smoothed fit follows the points, to show the smoothing's bias

    def to_arrays(self, prefix: str) -> Arrays:
        """The fields, under names that begin with the prefix."""
        return {prefix + name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Self:
        """What `to_arrays` was given."""
        points, absorbed, shocks, variance = (
            arrays[prefix + name] for name in ("points", "absorbed", "shocks", "effect_variance")
        )
        return cls(
            points,
            absorbed,
            shocks,
            variance,
            int(arrays[prefix + "clusters"]),
            bool(arrays[prefix + "ends_with_rough_fit"]),
        )

    @property
    def most_draws(self) -> int:
        """The number of draws that it can give."""
        return DRAWS if self.clusters else len(self.points) - 1 - self.ends_with_rough_fit

    def parameters(self, encoding: Encoding) -> list[Parameters]:
        """The parameters at each point, with no first stage."""
        segments = self.shocks.shape[1]
        return [
            Parameters.of(encoding, segments, point, first_stage.NONE, absorbed)
            for point, absorbed in zip(self.points, self.absorbed, strict=True)
        ]

    def draws(self, values: Floats, count: int, rng: Generator) -> Floats:
        """Some quantities at the fit and then at `count` draws, from their values of shape (points, quantities).

        The gap to a rough fit counts as one more standard error, so the spread is that of the mean squared error.
        """
        if not self.ends_with_rough_fit:
            return self._sampling_draws(values, count, rng)
        draws = self._sampling_draws(values[:-1], count, rng)
        draws[1:] += np.outer(rng.standard_normal(count), values[-1] - values[0])
        return draws

    def _sampling_draws(self, values: Floats, count: int, rng: Generator) -> Floats:
        if not self.clusters:
            return values[: 1 + count].copy()
        normal = DeltaMethod([], self.clusters).draws(values, rng, count) - values[0]
        freedom = self.clusters - 1
        student = normal / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
        return np.vstack([values[0], values[0] + student])
