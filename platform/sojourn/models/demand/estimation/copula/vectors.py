"""Gather the flights of one departure day, seen on one booking day, into the copula's ragged vectors."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from sojourn.kernels.demand.copula import Vectors
from sojourn.modelling.design import as_array, count_levels, level_codes, level_name, sorted_levels
from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.cells import GroupedCells, combination_codes
from sojourn.models.demand.data.groups import label
from sojourn.models.demand.estimation.family import POISSON, Family
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob, Dependence
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats, Integers

MAX_SLOTS = 30
MAX_KINDS = 10
ALL = "all"  # the stratum that has all of a group's vectors


@dataclass(frozen=True)
class Strata:
    """Sets of vectors with correlations of their own: in each group, all its vectors, then each band and kind."""

    groups: list[str]
    slots: list[str]
    bands: list[str]  # of the days to departure; [""] if the job has none
    kinds: list[str]  # of booking day; likewise

    @classmethod
    def find(cls, dependence: Dependence, groups: list[str], shards: Shards[GroupedCells]) -> Self:
        """The strata of these rows, or an `InputError` if they have too many slots or kinds."""
        slots = _find_levels(shards, dependence.slot, "dependence.slot", MAX_SLOTS)
        kinds = _find_levels(shards, dependence.kind, "dependence.kind", MAX_KINDS) if dependence.kind else [""]
        cuts = list(map(level_name, dependence.bands))
        between = [f"over {low} to {high}" for low, high in itertools.pairwise(cuts)]
        bands = [f"up to {cuts[0]}", *between, f"over {cuts[-1]}"] if cuts else [""]
        return cls(groups, slots, bands, kinds)

    @property
    def within_group(self) -> list[str]:
        """The names of one group's strata."""
        subsets = [label(band, kind) for band in self.bands for kind in self.kinds]
        return [ALL, *subsets] if len(subsets) > 1 else [ALL]

    @property
    def labels(self) -> list[str]:
        """The `group` in estimates.csv of every stratum."""
        return [label(group, stratum) for group in self.groups for stratum in self.within_group]


def pack_vectors(job: DemandJob, fits: Mapping[str, GroupFit], strata: Strata, shard: GroupedCells) -> Vectors:
    """A shard's vectors. Where there are bands or kinds, each row is in two: that of `ALL`, and that of its own."""
    dependence = job.dependence
    assert dependence
    tables = [pd.DataFrame(dict.fromkeys(["stratum", "day", "slot"], np.empty(0, int)))]  # for a shard with no rows
    for group, cells in shard.items():
        rows = cells.rows
        first_stratum = strata.groups.index(group) * len(strata.within_group)
        fit = fits[group]
        lower, upper = latent_bounds(rows["bookings"].to_numpy(float), fit.expected_bookings(job, cells), fit.family)
        day = combination_codes(rows, [dependence.departure, dependence.days])
        slot = level_codes(as_array(rows[dependence.slot]), strata.slots)
        table = pd.DataFrame({"stratum": first_stratum, "day": day, "slot": slot, "lower": lower, "upper": upper})
        tables.append(table)
        if len(strata.within_group) > 1:
            band = np.searchsorted(dependence.bands, rows[dependence.days])
            kind = level_codes(as_array(rows[dependence.kind]), strata.kinds) if dependence.kind else 0
            tables.append(table.assign(stratum=first_stratum + 1 + band * len(strata.kinds) + kind))
    values = pd.concat(tables).reindex(columns=["stratum", "day", "slot", "lower", "upper"])
    return sort_by_pattern(values, len(strata.slots))


def sort_by_pattern(values: pd.DataFrame, slots: int) -> Vectors:
    """Vectors from a table with a row for each latent value: its `stratum`, `day`, `slot`, `lower` and `upper`."""
    vector = combination_codes(values, ["stratum", "day"])
    slot = values["slot"].to_numpy(np.int64)
    keys = np.zeros((vector.max(initial=-1) + 1, 1 + slots), np.int64)  # each vector's stratum, and flights by slot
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


def latent_bounds(counts: Floats, rate: Floats, family: Family = POISSON) -> tuple[Floats, Floats]:
    """The bounds Φ⁻¹(F(y − 1)) and Φ⁻¹(F(y)) that each count y puts on its latent value (the paper's section 4.1)."""
    lower = np.full(len(counts), -np.inf)
    booked = counts > 0
    lower[booked] = family.normal_score(counts[booked] - 1, rate[booked])
    upper = np.maximum(family.normal_score(counts, rate), lower + 1e-9)
    return lower, upper


def _offsets(sizes: Integers) -> Integers:
    return np.append(0, sizes.cumsum())


def _find_levels(shards: Shards[GroupedCells], column: str, key: str, limit: int) -> list[str]:
    levels = sorted_levels(shards.total(partial(_shard_levels, column, key)), key)
    if len(levels) > limit:
        raise InputError(
            f'{key}: "{column}" has {len(levels)} values, and the limit is {limit}. Give a column that groups them.'
        )
    return levels


def _shard_levels(column: str, key: str, shard: GroupedCells) -> set[str]:
    subject = f'{key}: "{column}"'
    return {level for cells in shard.values() for level in count_levels(as_array(cells.rows[column]), subject)}
