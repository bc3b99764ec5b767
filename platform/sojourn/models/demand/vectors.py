"""Gather the flights of one departure day, seen on one booking day, into the copula's ragged vectors."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from sojourn.kernels.demand.copula import Vectors
from sojourn.modelling.design import as_array, count_levels, level_codes, level_name, sorted_levels
from sojourn.modelling.shards import Shards
from sojourn.models.demand.cells import Cells, Index, label, numbered
from sojourn.models.demand.residuals import expected_bookings
from sojourn.models.demand.saved import Saved
from sojourn.schemas.demand import DemandJob, Dependence
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats

MAX_LEVELS = {"slot": 30, "kind": 10}
ALL = "all"


@dataclass(frozen=True)
class Strata:
    """Sets of vectors with correlations of their own: in each group, all its vectors, then each band and kind."""

    groups: list[str]
    slots: list[str]
    bands: list[str]
    kinds: list[str]

    @classmethod
    def find(cls, dependence: Dependence, groups: list[str], shards: Shards[Mapping[str, Cells]]) -> Self:
        levels = {"kind": [""]}
        for key, most in MAX_LEVELS.items():
            if column := getattr(dependence, key):
                levels[key] = sorted_levels(shards.total(partial(_levels, column, key)), f"dependence.{key}")
                if len(levels[key]) > most:
                    raise InputError(
                        f'dependence.{key}: "{column}" has {len(levels[key])} values, and the limit is {most}. '
                        "Give a column that groups them."
                    )
        cuts = list(map(level_name, dependence.bands))
        between = [f"over {low} to {high}" for low, high in itertools.pairwise(cuts)]
        bands = [f"up to {cuts[0]}", *between, f"over {cuts[-1]}"] if cuts else [""]
        return cls(groups, levels["slot"], bands, levels["kind"])

    @property
    def parts(self) -> list[str]:
        """The strata of one group."""
        parts = [label(band, kind) for band in self.bands for kind in self.kinds]
        return [ALL, *(parts if len(parts) > 1 else [])]

    @property
    def labels(self) -> list[str]:
        return [label(group, part) for group in self.groups for part in self.parts]


def pack(job: DemandJob, saved: Mapping[str, Saved], strata: Strata, groups: Mapping[str, Cells]) -> Vectors:
    dependence, parts = job.dependence, [pd.DataFrame(dict.fromkeys(["stratum", "day", "slot"], np.empty(0, int)))]
    assert dependence
    for group, cells in groups.items():
        rows, first = cells.rows, strata.groups.index(group) * len(strata.parts)
        lower, upper = bounds(rows["bookings"].to_numpy(float), expected_bookings(job, saved[group], cells))
        day = numbered(rows, [dependence.departure, dependence.days])
        slot = level_codes(as_array(rows[dependence.slot]), strata.slots)
        parts.append(pd.DataFrame({"stratum": first, "day": day, "slot": slot, "lower": lower, "upper": upper}))
        if len(strata.parts) > 1:
            band = np.searchsorted(dependence.bands, rows[dependence.days])
            kind = level_codes(as_array(rows[dependence.kind]), strata.kinds) if dependence.kind else 0
            parts.append(parts[-1].assign(stratum=first + 1 + band * len(strata.kinds) + kind))
    return arrange(pd.concat(parts).reindex(columns=["stratum", "day", "slot", "lower", "upper"]), len(strata.slots))


def arrange(values: pd.DataFrame, slots: int) -> Vectors:
    """From a row for each value, with its `stratum`, `day`, `slot`, `lower` and `upper`."""
    vector, slot = numbered(values, ["stratum", "day"]), values["slot"].to_numpy(np.int64)
    keys = np.zeros((vector.max(initial=-1) + 1, 1 + slots), np.int64)
    keys[vector, 0] = values["stratum"]
    np.add.at(keys, (vector, 1 + slot), 1)
    patterns, pattern = np.unique(keys, axis=0, return_inverse=True)
    order = np.lexsort([vector, pattern[vector]])
    return Vectors(
        stratum=patterns[:, 0].copy(),
        counts=patterns[:, 1:].copy(),
        patterns=_offsets(np.bincount(pattern)),
        offsets=_offsets(np.bincount(vector)[np.argsort(pattern, kind="stable")]),
        slot=slot[order].astype(np.uint8),
        lower=values["lower"].to_numpy(float)[order],
        upper=values["upper"].to_numpy(float)[order],
    )


def bounds(counts: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """The latent normal values between which a Poisson count is the one seen."""
    lower, booked = np.full(len(counts), -np.inf), counts > 0
    lower[booked] = _normal_score(counts[booked] - 1, rate[booked])
    return lower, np.maximum(_normal_score(counts, rate), lower + 1e-9)


def _normal_score(counts: Floats, rate: Floats) -> Floats:
    """Φ⁻¹ of the distribution function, from its nearer tail. Where that underflows, the root deviance stands in."""
    low = counts < rate
    score = np.empty(len(counts))
    score[low] = special.ndtri(special.pdtr(counts[low], rate[low]))
    score[~low] = -special.ndtri(special.pdtrc(counts[~low], rate[~low]))
    far = ~np.isfinite(score)
    score[far] = np.sign(score[far]) * np.sqrt(2 * special.kl_div(counts[far] + 0.5, rate[far]))
    return score


def _offsets(sizes: Index) -> Index:
    return np.append(0, sizes.cumsum())


def _levels(column: str, key: str, groups: Mapping[str, Cells]) -> set[str]:
    subject = f'dependence.{key}: "{column}"'
    return {level for cells in groups.values() for level in count_levels(as_array(cells.rows[column]), subject)}
