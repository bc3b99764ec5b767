"""Fit one model to packed shards: the best of several starts, and the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.search.climbing import Space, Values, climb
from sojourn.models.search.identification import flat_direction
from sojourn.models.search.inversion import invert
from sojourn.models.search.pack import Pack, Survey
from sojourn.models.search.regression import fixed_effects, inverse
from sojourn.models.search.terms import Terms
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Arrays, Floats

SAME_PEAK = 1e-4  # in the objective


@dataclass(frozen=True)
class Fitted:
    """An optimum. Covariances cover `terms.all_labels`, and are NaN for a coefficient at its bound."""

    terms: Terms
    space: Space
    point: Floats
    linear: Floats
    value: float
    converged: bool
    evaluations: int
    starts_agreeing: int
    weighting: Floats | None = None  # of the moments, after a second step
    effects: Floats = field(default_factory=lambda: np.empty(0))  # absorbed from mean utility
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))
    flat: list[str] = field(default_factory=list)  # coefficients that the data cannot tell apart

    @property
    def values(self) -> Values:
        return dict(zip(self.terms.all_labels, [*self.linear, *self.point], strict=True))


def fit(name: str, terms: Terms, packs: Shards[Pack], survey: Survey, known: Values, starts: int = 1) -> Fitted:
    """`name` keys the checkpoints. The first start takes what it can from `known`."""
    space = Space.of(terms, survey)
    points = [space.start(known), *(space.random_start(terms.seed, n) for n in range(1, starts if terms.labels else 1))]
    fitted = _best(name, terms, space, packs, points, None)
    if known and not fitted.converged:
        fitted = _best(f"{name} afresh", terms, space, packs, [*points, space.default], None)
    if not np.isfinite(fitted.value):
        packs.total(partial(_require_inverse, terms, fitted.point))
        raise InputError(
            "The likelihood cannot be computed at any start. Look for extreme values in the formulas' columns."
        )
    fitted = _with_effects(fitted, packs, survey)
    if terms.source == "markets" and terms.spec.gmm_steps == 2:
        scatter = moment_scatter(fitted, packs, centred=True)
        if flat_direction(scatter, [("", "")] * len(scatter)):
            raise InputError("There are too few clusters or products to weigh the moments. Set spec.gmm_steps to 1.")
        second = _best(f"{name} step 2", terms, space, packs, [fitted.point], inverse(scatter))
        second = replace(
            second, evaluations=fitted.evaluations + second.evaluations, starts_agreeing=fitted.starts_agreeing
        )
        fitted = _with_effects(second, packs, survey)
    return fitted


def bootstrap(fitted: Fitted, packs: Shards[Pack], replicates: int) -> Floats:
    """(replicates that converged, `terms.all_labels`). Absorbed effects stay at their fitted values."""
    quests = [
        partial(climb, fitted.terms, fitted.space, fitted.point, number, fitted.weighting, 1e-5)
        for number in range(1, replicates + 1)
    ]
    shifted = packs.derive(partial(Pack.with_offset, effects=fitted.effects)) if len(fitted.effects) else packs
    ends = shifted.solve("bootstrap", quests, "Bootstrap")
    kept = [np.append(end["linear"], end["point"]) for end in ends if end["converged"]]
    return np.reshape(kept, (len(kept), len(fitted.terms.all_labels)))


def fitted_from(terms: Terms, space: Space, ends: Sequence[Arrays], weighting: Floats | None = None) -> Fitted:
    values = np.nan_to_num([end["value"] for end in ends], nan=-np.inf, neginf=-np.inf)
    agreeing = [end for end, value in zip(ends, values, strict=True) if value >= values.max() - SAME_PEAK]
    best = max(agreeing, key=lambda end: (bool(end["converged"]), float(end["value"])))
    evaluations = sum(int(end["evaluations"]) for end in ends)
    value, converged = float(best["value"]), bool(best["converged"])
    return Fitted(terms, space, best["point"], best["linear"], value, converged, evaluations, len(agreeing), weighting)


def _best(
    name: str, terms: Terms, space: Space, packs: Shards[Pack], starts: list[Floats], weighting: Floats | None
) -> Fitted:
    quests = [partial(climb, terms, space, start, 0, weighting) for start in starts]
    return fitted_from(terms, space, packs.solve(name, quests, f"Fitting {name}"), weighting)


def _require_inverse(terms: Terms, point: Floats, pack: Pack) -> int:
    for market in pack.markets:
        with np.errstate(all="ignore"):
            mean = invert(terms, market, terms.coefficients(point)).mean
        if not np.isfinite(mean).all():
            raise InputError(
                f"No mean utilities give the shares of {market} from any start: its firms sell to more people than "
                "would search them. Check its shares, or raise spec.weight or fit.starts."
            )
    return 0


def _with_effects(fitted: Fitted, packs: Shards[Pack], survey: Survey) -> Fitted:
    if survey.gram is None:
        return fitted
    sums = packs.total(partial(_effect_sums, fitted.terms, fitted.point))
    return replace(fitted, effects=fixed_effects(survey.gram, sums[:, None])[:, 0])


def _effect_sums(terms: Terms, point: Floats, pack: Pack) -> Floats:
    assert pack.regression
    sums: Floats = pack.regression.dummies.T @ pack.invert(terms, point).mean
    return sums


def moment_scatter(fitted: Fitted, packs: Shards[Pack], centred: bool) -> Floats:
    """The variance of Z'ξ."""
    sums = packs.total(partial(_moment_sums, fitted))
    mean = sums["moments"] / sums["rows"] * centred
    scatter: Floats = sums["outer"] - sums["rows"] * np.outer(mean, mean)
    if fitted.terms.spec.errors == "classical":
        scatter = sums["squares"] / sums["rows"] * sums["instruments"]
    elif fitted.terms.spec.cluster:
        clusters = np.array(list(sums["clusters"].values()))
        moments = clusters[:, 1:] - clusters[:, :1] * mean
        scatter = moments.T @ moments
    return scatter


def _moment_sums(fitted: Fitted, pack: Pack) -> dict[str, Any]:
    assert pack.regression
    regression = pack.regression
    unexplained = pack.invert(fitted.terms, fitted.point).mean - regression.terms @ fitted.linear
    unexplained -= regression.dummies @ fitted.effects
    moments = regression.instruments * unexplained[:, None]
    sums = {"rows": len(moments), "moments": moments.sum(axis=0), "outer": moments.T @ moments}
    sums |= {"squares": unexplained @ unexplained, "instruments": regression.products(0).instruments}
    if fitted.terms.spec.cluster:  # a cluster may span shards, so its size and sums are added up by its ticket
        counted = pd.DataFrame(np.column_stack([np.ones(len(moments)), moments])).groupby(regression.clusters).sum()
        sums["clusters"] = dict(zip(counted.index, counted.to_numpy(), strict=True))
    return sums
