"""The tables that the search model reads, and the faults that show in their rows one batch at a time."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import pandas as pd

from sojourn.modelling.design import BadValueError
from sojourn.modelling.model import BY_A_SAMPLE, Files
from sojourn.models.search import rows
from sojourn.models.search.identification import require_independent
from sojourn.models.search.regression import instruments
from sojourn.models.search.terms import COST, INSTRUMENTS, UTILITY, Terms, formulas, matrix, source_of
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.moments import Moments

_OF_A_SEARCH = ("search", "customer", "searched", "bought")
_ID, _OPTIONAL_ID = Column("text"), Column("text", optional=True)
_STRICTEST_FIRST: list[Kind] = ["number", "auto", "text"]


def tables(job: SearchJob, fitting: bool = True) -> dict[str, Table]:
    """Questions to a finished run need no outcomes, and nothing that only the estimator reads."""
    spec, source = job.spec, source_of(job)
    _check_keys(job)
    used = [
        pair
        for key, formula in formulas(spec).items()
        if fitting or key != INSTRUMENTS
        for pair in formula.columns().items()
    ]
    if fitting:
        used += [(name, Column("text", asked_by="spec.absorb")) for name in spec.absorb]
        used += [(spec.cluster, Column("text", asked_by="spec.cluster"))] if spec.cluster else []
    sellers = {"product": _ID, "firm": _OPTIONAL_ID, "owner": _OPTIONAL_ID}
    search = {"search": _ID, "product": _ID}
    if fitting:
        search["customer"] = _OPTIONAL_ID
        search |= {"searched": Column("flag", optional=spec.cost is None), "bought": Column("flag")}
    if source == "options":
        key = spec.cluster if fitting and spec.cluster else "search"
        unique = tuple(dict.fromkeys([key, "search", "product"]))
        return {"options": Table(_with(search | sellers, used), split_by=key, unique=unique, rows_per_shard=20_000)}

    personal = [pair for pair in used if pair[0] in spec.demographics]
    products = {"market": _ID, **sellers, "share": Column("number", optional=not fitting, outcome=True)}
    draws = {"market": _ID, "consumer": _OPTIONAL_ID, "firm": _OPTIONAL_ID}
    draws |= {name: Column("number", optional=True) for name in [*rows.weight_column(spec), *rows.node_columns(spec)]}
    by_market = partial(Table, split_by="market")
    found = {
        "options": by_market(
            _with({"market": _ID} | search, personal), unique=("market", "search", "product"), rows_per_shard=20_000
        ),
        "markets": by_market(
            _with(products, [pair for pair in used if pair not in personal]),
            unique=("market", "product"),
            rows_per_shard=2_000,
        ),
        "consumers": by_market(_with(draws, personal), optional=not spec.demographics, rows_per_shard=50_000),
    }
    return {name: table for name, table in found.items() if name != "options" or source == "both"}


def screen(job: SearchJob, files: Files, whole: bool) -> list[str]:
    """What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    source = source_of(job)
    if source != "options":
        files.total("markets", rows.check_shares)
    if source != "markets":
        files.total("options", partial(_check_options, job.spec.cluster if source == "options" else None, source))
    try:
        terms = Terms.fix(job, files.total)
        for key, moments in files.total(
            "options" if source == "options" else "markets", partial(_moments, terms)
        ).items():
            require_independent(terms, key, _impersonal(terms)[key], moments)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]
    may_visit_none = source != "markets" and job.spec.cost and not job.spec.at_least_one_search
    if may_visit_none and rows.all_visit(files.total("options", partial(_visits, source))):
        return [
            'Every search has a firm that is "searched". If those with none were left out of the data, the estimates '
            "are biased: set spec.at_least_one_search = true."
        ]
    return []


def _visits(source: str, frame: pd.DataFrame) -> rows.Ints:
    return rows.count_visits([frame[key] for key in rows.search_keys(source)], frame["searched"].eq(True))


def _check_keys(job: SearchJob) -> None:
    spec, source = job.spec, source_of(job)
    used = {name for key, formula in formulas(spec).items() if key != INSTRUMENTS for name in formula.columns()}
    if source == "options":
        for key in ("demographics", "instruments", "absorb"):
            if getattr(spec, key):
                remedy = "Write fixed effects as C(column) in the formula" if key == "absorb" else "Remove it"
                raise InputError(f"spec.{key} is for a job with [input.markets]. {remedy}.")
        if "consumers" in job.input:
            raise InputError("input.consumers goes with [input.markets]. Put a customer's columns in input.options.")
    if source == "markets" and spec.weight == "estimate":
        raise InputError("shares alone cannot identify spec.weight. Give it a number, or add [input.options].")
    if source == "markets" and spec.at_least_one_search:
        raise InputError("spec.at_least_one_search describes [input.options], which this job lacks. Remove it.")
    if spec.method == "closed_form" and spec.cost is not None:
        weight = 0.5 if spec.weight is None and source == "markets" else spec.weight
        if weight not in ((0, 0.5) if source == "options" else (0.5,)):
            raise InputError('a closed form needs spec.weight = 0.5, or 0 with no shares. Set spec.method to "exact".')
    outcomes = {"options": ["searched", "bought"], "markets": ["share"], "both": ["searched", "bought", "share"]}
    for key, names in _asked(spec).items():
        for name in names:
            if name in outcomes[source] or (source == "both" and name in _OF_A_SEARCH and key in (UTILITY, COST)):
                raise _has_another_use(key, name)
    for name in spec.demographics:
        if name not in used:
            raise InputError(f'spec.demographics names "{name}", which no formula uses. {suggest(name, used)}')
        if name in {"price", "market", "product", "firm", "owner", *spec.absorb, spec.cluster}:
            raise InputError(f'spec.demographics cannot name "{name}", which has another use. Map it to another name.')
    if spec.instruments is not None:
        for name in set(formulas(spec)[INSTRUMENTS].columns()) & set(spec.demographics):
            raise InputError(f'{INSTRUMENTS} cannot use the demographic "{name}". Add its mean to input.markets.')
        for name in spec.endogenous:
            if name not in used:
                raise InputError(
                    f'spec.endogenous names "{name}", which no formula uses. List there the columns that the '
                    "instruments stand in for, or [] for none."
                )


def _asked(spec: SearchSpec) -> dict[str, list[str]]:
    """The columns that each key names."""
    named = {"spec.absorb": spec.absorb, "spec.cluster": [spec.cluster] if spec.cluster else []}
    return {key: list(formula.columns()) for key, formula in formulas(spec).items()} | named


def _has_another_use(key: str, name: str) -> InputError:
    return InputError(f'{key} cannot use "{name}" in this way. Copy it to a column of its own.')


def _with(own: dict[str, Column], asked: Iterable[tuple[str, Column]]) -> dict[str, Column]:
    columns = dict(own)
    for name, column in asked:
        if name in own and column.kind == "number":
            raise _has_another_use(column.asked_by, name)
        earlier = columns.get(name, column)
        kind = earlier.kind if name in own else min(earlier.kind, column.kind, key=_STRICTEST_FIRST.index)
        columns[name] = replace(earlier, kind=kind, optional=False, asked_by=earlier.asked_by or column.asked_by)
    return columns


def _check_options(cluster: str | None, source: str, frame: pd.DataFrame) -> int:
    if source == "options" and "firm" not in frame and "searched" in frame:  # else a firm's rows may be elsewhere
        rows.check_purchases(frame, rows.flags(frame["searched"]) != 0)
    if cluster:
        strays = frame[cluster].ne(frame.groupby("search")[cluster].transform("first")).to_numpy()
        if strays.any():
            raise BadValueError(
                f'search "{frame["search"].iloc[strays.argmax()]}" has a second value of "{cluster}". '
                "spec.cluster must be the same in all rows of a search, as a customer is.",
                int(strays.argmax()),
            )
    return len(frame)


def _impersonal(terms: Terms) -> dict[str, list[str]]:
    """The terms of each formula that one table settles."""
    personal = set(terms.spec.demographics)
    found = {UTILITY: terms.free_utility if terms.source == "options" else terms.linear}
    if terms.cost:
        found[COST] = [term for term in terms.cost.terms if not terms.cost.uses(term) & personal]
    return found | ({INSTRUMENTS: terms.exogenous + terms.excluded} if terms.instruments else {})


def _moments(terms: Terms, frame: pd.DataFrame) -> dict[str, Moments]:
    designs = {UTILITY: terms.utility, COST: terms.cost}
    return {
        key: Moments.of(matrix(designs[key], names, frame, len(frame)) if key in designs else instruments(terms, frame))
        for key, names in _impersonal(terms).items()
    }
