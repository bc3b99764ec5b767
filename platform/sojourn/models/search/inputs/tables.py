"""The tables that the search model reads, and their counts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from sojourn.modelling.model import Counts, Data
from sojourn.models.search.encoding.designs import INSTRUMENTS, formulas
from sojourn.models.search.encoding.fixing import source_of
from sojourn.models.search.inputs import rows
from sojourn.models.search.inputs.job_keys import check_keys, column_in_use
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.schemas.tables import Column, Kind, Table

_ID = Column("text")
_OPTIONAL_ID = Column("text", optional=True)
_SELLERS = {"product": _ID, "firm": _OPTIONAL_ID, "owner": _OPTIONAL_ID}
_STRICTEST_FIRST: list[Kind] = ["number", "auto", "text"]


def tables(job: SearchJob, fitting: bool = True) -> dict[str, Table]:
    """The tables of a job. Questions to a finished run need no outcomes, and nothing that only the estimator reads."""
    spec = job.spec
    source = source_of(job)
    check_keys(job)
    requested = _requested_columns(spec, fitting)
    is_panel = spec.random_by == "customer"
    search = {"search": _ID, "product": _ID}
    if fitting:
        search["customer"] = Column("text", asked_by="spec.random_by") if is_panel else _OPTIONAL_ID
        search["searched"] = Column("flag", optional=spec.cost is None)
        search["bought"] = Column("flag")
    if source == "options":
        key = (spec.cluster or ("customer" if is_panel else "search")) if fitting else "search"
        unique = tuple(dict.fromkeys([key, "search", "product"]))
        columns = _merged(search | _SELLERS, requested)
        return {"options": Table(columns, split_by=key, unique=unique, rows_per_shard=20_000)}

    demographics = [(name, column) for name, column in requested if name in spec.demographics]
    attributes = [(name, column) for name, column in requested if name not in spec.demographics]
    found = {}
    if source == "both":
        columns = _merged({"market": _ID} | search, demographics)
        unique = ("market", "search", "product")
        found["options"] = Table(columns, split_by="market", unique=unique, rows_per_shard=20_000)

    share = Column("number", optional=not fitting, outcome=True)
    columns = _merged({"market": _ID, **_SELLERS, "share": share}, attributes)
    found["markets"] = Table(columns, split_by="market", unique=("market", "product"), rows_per_shard=2_000)

    consumer = {"market": _ID, "consumer": _OPTIONAL_ID, "firm": _OPTIONAL_ID}
    if rows.has_consumer_weights(spec):
        consumer["weight"] = Column("number", optional=True)
    for name in rows.node_columns(spec):
        consumer[name] = Column("number", optional=True)
    columns = _merged(consumer, demographics)
    found["consumers"] = Table(columns, split_by="market", optional=not spec.demographics, rows_per_shard=50_000)
    return found


def count(job: SearchJob, data: Data) -> Counts:
    """The numbers of markets, searches and purchases, and of the rows that are set aside."""
    return Counts(*data.shards.derive(partial(rows.Rows.of, job.spec)).total(_counts))


def _counts(shard: rows.Rows) -> tuple[dict[str, int], dict[str, int]]:
    return shard.counts(), shard.set_aside


def _requested_columns(spec: SearchSpec, fitting: bool) -> list[tuple[str, Column]]:
    """The columns that the job's keys name. One column may be named by several."""
    requested: list[tuple[str, Column]] = []
    for key, formula in formulas(spec).items():
        if fitting or key != INSTRUMENTS:
            requested += formula.columns().items()
    if fitting:
        requested += [(name, Column("text", asked_by="spec.absorb")) for name in spec.absorb]
        if spec.cluster:
            requested.append((spec.cluster, Column("text", asked_by="spec.cluster")))
    return requested


def _merged(own: dict[str, Column], requested: Iterable[tuple[str, Column]]) -> dict[str, Column]:
    """A table's own columns and the requested ones, each of which is required and takes its strictest kind."""
    columns = dict(own)
    for name, column in requested:
        if name in own and column.kind == "number":
            raise column_in_use(column.asked_by, name)
        earlier = columns.get(name, column)
        kind = earlier.kind if name in own else min(earlier.kind, column.kind, key=_STRICTEST_FIRST.index)
        columns[name] = replace(earlier, kind=kind, optional=False, asked_by=earlier.asked_by or column.asked_by)
    return columns
