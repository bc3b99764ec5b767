"""Solve one model: the best of several starts, the second step of GMM, and the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Self

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.shard import DataStatistics, Shard
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.gmm import moment_variance
from sojourn.models.search.estimation.identification import in_null_direction
from sojourn.models.search.estimation.inversion import invert_markets, invert_shard
from sojourn.models.search.estimation.least_squares import fixed_effects, scaled_inverse
from sojourn.models.search.estimation.optimisation import TOLERANCE, optimise
from sojourn.models.search.estimation.parameter_space import ParameterSpace, StartValues
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Arrays, Floats

SAME_OPTIMUM = 1e-4  # a difference in the objective that tells no two optima apart
BOOTSTRAP_TOLERANCE = 1e-5
FORCED_CHOICE_TOLERANCE = 1e-11  # to agree with other programs' conditional logit in all the digits that they print


@dataclass(frozen=True)
class Solution:
    """The optimum of one model. `covariance.with_covariance` fills in the last two fields."""

    encoding: Encoding
    space: ParameterSpace
    point: Floats  # the nonlinear coefficients
    linear: Floats
    value: float  # the log likelihood, or minus half the GMM criterion
    converged: bool
    evaluations: int
    starts_agreeing: int
    weighting: Floats | None = None  # of the moments, after a second step
    effects: Floats = field(default_factory=lambda: np.empty(0))  # absorbed from mean utility
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))  # of `entries`; NaN for one at a bound
    unidentified: list[str] = field(default_factory=list)  # the coefficients that the data cannot pin down

    @classmethod
    def best_of(
        cls, encoding: Encoding, space: ParameterSpace, optima: Sequence[Arrays], weighting: Floats | None = None
    ) -> Self:
        """The best of some results of `optimise`. Among those that agree, one that converged is preferred."""
        values = np.nan_to_num([optimum["value"] for optimum in optima], nan=-np.inf, neginf=-np.inf)
        agreeing = list(compress(optima, values >= values.max() - SAME_OPTIMUM))
        best = max(agreeing, key=lambda optimum: (bool(optimum["converged"]), float(optimum["value"])))
        return cls(
            encoding=encoding,
            space=space,
            point=best["point"],
            linear=best["linear"],
            value=float(best["value"]),
            converged=bool(best["converged"]),
            evaluations=sum(int(optimum["evaluations"]) for optimum in optima),
            starts_agreeing=len(agreeing),
            weighting=weighting,
        )

    @property
    def entries(self) -> Floats:
        """All the coefficients, in the order of `Encoding.all_labels`."""
        return np.append(self.linear, self.point)

    @property
    def start_values(self) -> StartValues:
        """The coefficients by label, from which a similar model can start."""
        return dict(zip(self.encoding.all_labels, self.entries, strict=True))


def solve(
    name: str,
    encoding: Encoding,
    shards: Shards[Shard],
    statistics: DataStatistics,
    known: StartValues,
    starts: int = 1,
) -> Solution:
    """The best optimum from some starts, the first of which takes what it can from `known`. `name` keys checkpoints."""
    space = ParameterSpace.of(encoding, statistics)
    points = [space.start(known)]
    if encoding.labels:
        points += [space.random_start(encoding.seed, number) for number in range(1, starts)]
    solution = _from_starts(name, encoding, space, shards, points)
    if known and not solution.converged:
        solution = _from_starts(f"{name} afresh", encoding, space, shards, [*points, space.default])
    if not np.isfinite(solution.value):
        shards.map(partial(_require_invertible, encoding, solution.point))
        raise InputError(
            "The likelihood cannot be computed at any start. Look for extreme values in the formulas' columns."
        )
    solution = _with_effects(solution, shards, statistics)
    if encoding.source == "markets" and encoding.spec.gmm_steps == 2:
        solution = _with_effects(_second_step(name, solution, shards), shards, statistics)
    return solution


def bootstrap(solution: Solution, shards: Shards[Shard], replicates: int) -> Floats:
    """The `entries` of each replicate that converged, with shape (replicates, entries).

    Absorbed effects stay at their fitted values.
    """
    refit = partial(optimise, solution.encoding, solution.space, solution.point)
    computations = [
        partial(refit, replicate, solution.weighting, BOOTSTRAP_TOLERANCE) for replicate in range(1, replicates + 1)
    ]
    if len(solution.effects):
        shards = shards.derive(partial(Shard.with_offset, effects=solution.effects))
    optima = shards.solve(solution.encoding.checkpoint("bootstrap"), computations, "Bootstrap")
    kept = [np.append(optimum["linear"], optimum["point"]) for optimum in optima if optimum["converged"]]
    return np.reshape(kept, (len(kept), len(solution.entries)))


def _from_starts(
    name: str,
    encoding: Encoding,
    space: ParameterSpace,
    shards: Shards[Shard],
    starts: list[Floats],
    weighting: Floats | None = None,
) -> Solution:
    tolerance = TOLERANCE if encoding.outside_option else FORCED_CHOICE_TOLERANCE
    computations = [partial(optimise, encoding, space, start, 0, weighting, tolerance) for start in starts]
    optima = shards.solve(encoding.checkpoint(name), computations, f"Fitting {name}")
    return Solution.best_of(encoding, space, optima, weighting)


def _second_step(name: str, first: Solution, shards: Shards[Shard]) -> Solution:
    """Efficient GMM, which weighs the moments by the inverse of their variance at the first step."""
    variance = moment_variance(first.encoding, first.point, first.linear, first.effects, shards, centred=True)
    if in_null_direction(variance).any():
        raise InputError("There are too few clusters or products to weigh the moments. Set spec.gmm_steps to 1.")
    weighting = scaled_inverse(variance)
    second = _from_starts(f"{name} step 2", first.encoding, first.space, shards, [first.point], weighting)
    return replace(second, evaluations=first.evaluations + second.evaluations, starts_agreeing=first.starts_agreeing)


def _require_invertible(encoding: Encoding, point: Floats, shard: Shard) -> None:
    for market in shard.markets:
        if not np.isfinite(invert_markets(encoding, [market], point).mean_utility).all():
            raise InputError(
                f"No mean utilities give the shares of {market} from any start: its firms sell to more people than "
                "would search them. Check its shares, or raise spec.weight or fit.starts."
            )


def _with_effects(solution: Solution, shards: Shards[Shard], statistics: DataStatistics) -> Solution:
    """The solution with the absorbed effects of its mean utility, if the job absorbs any."""
    if statistics.absorbed_gram is None:
        return solution
    sums = shards.total(partial(_mean_utility_by_level, solution.encoding, solution.point))
    return replace(solution, effects=fixed_effects(statistics.absorbed_gram, sums[:, None])[:, 0])


def _mean_utility_by_level(encoding: Encoding, point: Floats, shard: Shard) -> Floats:
    assert shard.regression
    sums: Floats = shard.regression.dummies.T @ invert_shard(encoding, shard, point).mean_utility
    return sums
