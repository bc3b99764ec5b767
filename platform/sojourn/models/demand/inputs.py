"""The table that the demand model reads, the checks of its rows, and its counts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, level_name, require_moderate
from sojourn.modelling.model import BY_A_SAMPLE, Counts, Data, Files
from sojourn.modelling.shards import Partition
from sojourn.models.demand.data.cells import Cells, combination_codes, with_whole_counts
from sojourn.models.demand.data.zeros import Frequencies, count_frequencies, missing_zero_warnings
from sojourn.models.demand.encoding.encoding import DataSummary, unscaled_bases
from sojourn.models.demand.encoding.formulas import ABSORB, Formulas
from sojourn.schemas.demand import DemandJob, DemandSpec, Dependence
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.arrays import Flags

MAX_COUNT = 10**9
ROUNDING_NOISE = 1e-3  # how far a count may lie from a whole number
_STRICTEST_FIRST: list[Kind] = ["number", "auto", "text"]

NamedColumns = list[tuple[str, Column]]  # a name may repeat, since several keys of a job can use one column


def tables(job: DemandJob) -> dict[str, Table]:
    """The table `bookings` as a fit reads it. A cluster, or with a copula a departure day, stays within one shard."""
    columns = [("flight", Column("text")), ("bookings", Column("number")), *_columns_to_predict(job.spec)]
    columns.append((job.spec.cluster, Column("text", asked_by="spec.cluster")))
    if instrument := Formulas.of(job.spec).instrument:
        columns += instrument.columns().items()
    if job.dependence:
        columns += _copula_columns(job.dependence)
    split_by = job.dependence.departure if job.dependence else job.spec.cluster
    return {"bookings": Table(_merged(columns), split_by=split_by)}


def tables_to_predict(job: DemandJob) -> dict[str, Table]:
    """The table `bookings` as a question reads it, which needs no counts, flight or instrument."""
    fitted = tables(job)["bookings"].columns
    columns = {name: fitted[name] for name, _ in _columns_to_predict(job.spec)}
    return {"bookings": Table({"flight": Column("text", optional=True, outcome=True)} | columns)}


def screen(job: DemandJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values. What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    summary, frequencies = files.total("bookings", partial(_screen_batch, job))
    try:
        unscaled_bases(Formulas.of(job.spec), summary)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]
    warnings = missing_zero_warnings(frequencies).values()
    return [warning if whole else f"{BY_A_SAMPLE} {warning}" for warning in warnings]


def count(job: DemandJob, data: Data) -> Counts:
    """The numbers of flights and of bookings."""
    return Counts(data.shards.total(partial(_count_shard, job)))


def check_values(spec: DemandSpec, rows: pd.DataFrame, observed: bool = True) -> None:
    """Raise a `BadValueError` for a price, exposure or cost that cannot be used, or if `observed` for such a count."""
    refuse = partial(_refuse, rows)
    for name in ("price", spec.exposure, spec.cost):
        if isinstance(name, str):
            require_moderate(rows[name].to_numpy(float), f'"{name}"')
    if observed:
        counts = rows["bookings"].to_numpy(float)
        is_negative = counts < -ROUNDING_NOISE
        is_fraction = np.abs(counts - np.rint(counts)) > ROUNDING_NOISE
        refuse("bookings", is_negative, "which is negative. Count the bookings made, with no cancellations taken off")
        refuse("bookings", counts > MAX_COUNT, f"and the limit is {MAX_COUNT:,}. Check that it is a count")
        refuse("bookings", is_fraction, "which is not a whole number. Give counts, and for rates use spec.exposure")
    remedy = "Give the price that was on offer, or leave out the rows of days with nothing on sale"
    refuse("price", rows["price"].to_numpy(float) <= 0, f"and it must be above zero. {remedy}")
    if spec.exposure:
        remedy = "Leave out the rows of days with nothing on sale"
        refuse(spec.exposure, rows[spec.exposure].to_numpy(float) <= 0, f"and it must be above zero. {remedy}")


def _refuse(rows: pd.DataFrame, name: str, is_bad: Flags, fault: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        raise BadValueError(f'"{name}" is {level_name(rows[name].iloc[row])}, {fault}.', row)


def _columns_to_predict(spec: DemandSpec) -> NamedColumns:
    formulas = Formulas.of(spec)
    columns = [("price", Column("number")), *formulas.baseline.columns().items(), *formulas.mix.columns().items()]
    columns += [(name, Column("text", asked_by="spec.by")) for name in spec.by]
    columns += [(name, Column("text", asked_by=ABSORB)) for name in formulas.absorbed_columns]
    if spec.exposure is not None:
        columns.append((spec.exposure, Column("number", asked_by="spec.exposure")))
    if isinstance(spec.cost, str):
        columns.append((spec.cost, Column("number", asked_by="spec.cost")))
    return columns


def _copula_columns(dependence: Dependence) -> NamedColumns:
    columns = [
        (dependence.departure, Column("text", asked_by="dependence.departure")),
        (dependence.slot, Column("text", asked_by="dependence.slot")),
        (dependence.days, Column("number", asked_by="dependence.days")),
        (dependence.kind, Column("text", asked_by="dependence.kind")),
    ]
    return [(name, column) for name, column in columns if name]


def _merged(named: NamedColumns) -> dict[str, Column]:
    """Each column once, with the strictest of its kinds. A row that lacks any of the values is set aside."""
    columns: dict[str, Column] = {}
    for name, column in named:
        first = columns.get(name, column)
        kind = min(first.kind, column.kind, key=_STRICTEST_FIRST.index)
        columns[name] = replace(first, kind=kind, filled=True)
    return columns


def _screen_batch(job: DemandJob, rows: pd.DataFrame) -> tuple[DataSummary, dict[str, Frequencies]]:
    check_values(job.spec, rows)
    # With a cell for each row, an error in a formula names the right row.
    summary = DataSummary.of(Formulas.of(job.spec), Cells.one_for_each_row(with_whole_counts(rows)))
    return summary, count_frequencies(job.spec, rows)


def _count_shard(job: DemandJob, shard: Partition) -> dict[str, int]:
    rows = shard["bookings"]
    split_by = job.dependence.departure if job.dependence else job.spec.cluster
    flights = combination_codes(rows, ["flight", split_by])
    return {"flights": int(flights.max(initial=-1)) + 1, "bookings": int(rows["bookings"].round().sum())}
