"""The totals of a what-if at the fit and at draws of its parameters. See `sojourn.modelling.totals`."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling import totals
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.data.shard import Block
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.fitted import GroupFit
from sojourn.models.demand.predict.notes import SEPARATOR
from sojourn.models.demand.predict.pricing import unit_costs
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

ALL_GROUPS = ""


class Weighted(NamedTuple):
    """Weighted sums of the expected bookings of some rows."""

    totals: Floats  # (points, weights)
    by_effect: Floats  # (effects, weights) at the fit, over the rows that have each absorbed effect


def bookings_at_points(
    job: DemandJob, fit: GroupFit, variation: Variation, rows: pd.DataFrame, weights: Floats
) -> Weighted:
    """The sums at each point of the variation, for prices that the user sets. `weights` has a row for each row."""
    cells = Cells.of(Formulas.of(job.spec).cell_columns, rows)
    block = Block.of(job, fit.encoding, cells, observed=False)
    weights = weights[cells.order]
    rates = (
        np.exp(point.log_rates(block) + shock[:, None]).sum(axis=0)
        for point, shock in zip(variation.parameters(fit.encoding), variation.shocks, strict=True)
    )
    at_fit = next(rates)
    sums = np.array([at_fit @ weights, *(rate @ weights for rate in rates)])
    return Weighted(sums, block.levels.indicators.T @ block.sum_by_cell(at_fit * weights.T).T)


def group_sums(
    job: DemandJob,
    group: str,
    fit: GroupFit,
    variation: Variation,
    draws: int,
    versions: tuple[pd.DataFrame, pd.DataFrame],
) -> list[pd.DataFrame]:
    """One group's parts of its own totals and of those of all groups, from its rows before and after a change."""
    weighted = [bookings_at_points(job, fit, variation, rows, _weights(job, rows)) for rows in versions]
    rng = generator(job.seed, zlib.crc32(f"totals {group}".encode()))
    values = variation.draws(np.hstack([version.totals for version in weighted]), draws, rng)
    if fit.encoding.absorbed:
        by_effect = np.hstack([version.by_effect for version in weighted])
        root = np.linalg.qr(by_effect * np.sqrt(variation.effect_variance)[:, None], mode="r")
        values[1:] += rng.standard_normal((draws, len(root))) @ root
    (bookings, revenue, margin), (new_bookings, new_revenue, new_margin) = np.split(values.T, 2)

    parts = []
    for name in dict.fromkeys([ALL_GROUPS, group]):
        parts.append(totals.sums_of("bookings", bookings, new_bookings, name))
        parts.append(totals.sums_of("revenue", revenue, new_revenue, name))
        if job.spec.cost:
            parts.append(totals.sums_of("margin", margin, new_margin, name))
        parts.append(totals.sums_of("mean_price", revenue, new_revenue, name, weights=(bookings, new_bookings)))
    return parts


def note_rows(group: str, counts: Mapping[str, int]) -> pd.DataFrame:
    """The number of a group's rows that have each note, to be stacked with the sums."""
    rows = [
        (name, note, count) for name in dict.fromkeys([ALL_GROUPS, group]) for note, count in counts.items() if count
    ]
    return pd.DataFrame(rows, columns=["group", "note", "rows"])


def summarise(parts: pd.DataFrame) -> pd.DataFrame:
    """The table of totals, with a `note` that says how many of the rows behind each have a note of their own."""
    table = totals.summarise(parts[parts["note"].isna()].astype({"is_mean": bool}))
    notes: dict[str, list[str]] = {}
    counts = parts.groupby(["group", "note"], sort=False, as_index=False)["rows"].sum()
    for group, note, count in counts.itertuples(index=False):
        notes.setdefault(group, []).append(f"{note} ({count:,.0f} {'row' if count == 1 else 'rows'})")
    return table.assign(note=[SEPARATOR.join(notes.get(group, [])) for group in table["group"]])


def _weights(job: DemandJob, rows: pd.DataFrame) -> Floats:
    """What one booking adds to the bookings, the revenue and the margin."""
    price = rows["price"].to_numpy(float)
    return np.column_stack([np.ones(len(rows)), price, price - unit_costs(job.spec.cost, rows)])
