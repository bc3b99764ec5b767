"""The tables that the search model reads, the faults that show in one batch of their rows, and their counts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import pandas as pd

from sojourn.modelling.design import BadValueError
from sojourn.modelling.model import BY_A_SAMPLE, Counts, Data, Files
from sojourn.models.search.data.regression import instrument_matrix
from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY, design_columns, formulas
from sojourn.models.search.encoding.encoding import Encoding, Source, fix_encoding, source_of
from sojourn.models.search.estimation.identification import require_independent
from sojourn.models.search.inputs import rows
from sojourn.models.search.inputs.job_keys import check_keys, column_in_use
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.arrays import Integers
from sojourn.statistics.moments import Moments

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
    search = {"search": _ID, "product": _ID}
    if fitting:
        search["customer"] = _OPTIONAL_ID
        search["searched"] = Column("flag", optional=spec.cost is None)
        search["bought"] = Column("flag")
    if source == "options":
        key = spec.cluster if fitting and spec.cluster else "search"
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


def screen(job: SearchJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad shares, purchases and collinear terms before any long work, and return warnings.

    A fault that more rows could mend is refused only if `files` are the `whole` input.
    """
    source = source_of(job)
    if source != "options":
        files.total("markets", rows.check_shares)
    if source == "options":
        files.total("options", partial(_check_options, job.spec.cluster))
    try:
        encoding = fix_encoding(job, files.total)
        table = "options" if source == "options" else "markets"
        for key, moments in files.total(table, partial(_moments, encoding)).items():
            require_independent(encoding, key, _terms_of_one_table(encoding)[key], moments)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]

    allows_empty_sets = source != "markets" and job.spec.cost and not job.spec.at_least_one_search
    if allows_empty_sets and rows.lacks_empty_sets(files.total("options", partial(_count_empty_sets, source))):
        return [
            'Every search has a firm that is "searched". If those with none were left out of the data, the estimates '
            "are biased: set spec.at_least_one_search = true."
        ]
    return []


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


def _count_empty_sets(source: Source, frame: pd.DataFrame) -> Integers:
    return rows.count_empty_sets([frame[key] for key in rows.search_keys(source)], frame["searched"].eq(True))


def _check_options(cluster: str | None, frame: pd.DataFrame) -> int:
    if "firm" not in frame and "searched" in frame:  # else a firm's other rows may be in another batch
        rows.check_purchases(frame, rows.flags_as_floats(frame["searched"]) != 0)
    if cluster:
        differs = frame[cluster].ne(frame.groupby("search")[cluster].transform("first")).to_numpy()
        if differs.any():
            row = int(differs.argmax())
            raise BadValueError(
                f'search "{frame["search"].iloc[row]}" has a second value of "{cluster}". '
                "spec.cluster must be the same in all rows of a search, as a customer is.",
                row,
            )
    return len(frame)


def _terms_of_one_table(encoding: Encoding) -> dict[str, list[str]]:
    """The terms of each formula that need no join to the consumers, by the formula's key."""
    demographics = set(encoding.spec.demographics)
    terms = {UTILITY: encoding.nonlinear_utility if encoding.source == "options" else encoding.linear}
    if encoding.cost:
        terms[COST] = [term for term in encoding.cost.terms if not encoding.cost.uses(term) & demographics]
    if encoding.instruments:
        terms[INSTRUMENTS] = encoding.exogenous + encoding.excluded
    return terms


def _moments(encoding: Encoding, frame: pd.DataFrame) -> dict[str, Moments]:
    terms = _terms_of_one_table(encoding)
    moments = {}
    for design in encoding.designs:
        moments[design.key] = Moments.of(design_columns(design, terms[design.key], frame, len(frame)))
    if encoding.instruments:
        moments[INSTRUMENTS] = Moments.of(instrument_matrix(encoding, frame))
    return moments
