"""Fix the encoding of a job from the levels in its tables, and refuse a model that cannot be estimated."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import pandas as pd

from sojourn.modelling.design import Design, Levels, find_levels
from sojourn.modelling.formulas import Formula
from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY, formulas
from sojourn.models.search.encoding.encoding import Encoding, Source
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.search import SearchJob, SearchSpec

R = TypeVar("R")


class TableTotal(Protocol):
    """A way to sum a function over the batches, or the shards, of one table."""

    def __call__(self, table: str, function: Callable[[pd.DataFrame], R], /) -> R:
        """The sum of the function over the rows of that table."""


def fix_encoding(job: SearchJob, total: TableTotal, outside_option: bool = True) -> Encoding:
    """The encoding of a job, with the levels that its tables have. A model that cannot be estimated is refused."""
    spec = job.spec
    source = source_of(job)
    levels: dict[str, Levels] = {key: {} for key in formulas(spec)}
    for table in job.input:
        for key, by_factor in total(table, partial(_levels, spec, table)).items():
            for factor, found in by_factor.items():
                levels[key].setdefault(factor, set()).update(found)

    cost = instruments = None
    if spec.cost is not None:
        cost = Design.fix(spec.cost, COST, levels[COST], intercept=source != "markets")
    if spec.instruments is not None:
        instruments = Design.fix(spec.instruments, INSTRUMENTS, levels[INSTRUMENTS], intercept=False)
    if outside_option:
        utility = Design.fix(spec.utility, UTILITY, levels[UTILITY])
    else:  # only differences between options count, so every factor needs a base level, and there is no intercept
        utility = Design.fix(f"{spec.utility.strip() or 1} + 1", UTILITY, levels[UTILITY], intercept=False)
    weight = fixed_weight(spec, source)
    encoding = Encoding(spec, job.seed, source, utility, cost, instruments, weight, outside_option=outside_option)
    require_terms(encoding)
    if source != "options":
        _require_instruments(encoding)
    return encoding


def source_of(job: SearchJob) -> Source:
    """The kind of data that a job has."""
    if "markets" in job.input:
        return "both" if "options" in job.input else "markets"
    if "options" in job.input:
        return "options"
    raise InputError("add [input.options] with individual searches, [input.markets] with shares, or both.")


def fixed_weight(spec: SearchSpec, source: Source) -> float | None:
    """The weight w if the job fixes it, or None if it is estimated."""
    if spec.cost is None:
        return 0.0
    if spec.weight is None and source == "markets":
        return 0.5
    return None if isinstance(spec.weight, str) else spec.weight


def _levels(spec: SearchSpec, table: str, frame: pd.DataFrame) -> dict[str, Levels]:
    # A consumer's "weight" is not a product's, so formulas read only the demographics there.
    supplied = set(spec.demographics if table == "consumers" else frame)
    found = {}
    for key, formula in formulas(spec).items():
        factors = [(factor,) for factor in formula.factors.values() if set(factor.columns) <= supplied]
        found[key] = find_levels(Formula(key, tuple(factors)), frame)
    return found


def require_terms(encoding: Encoding) -> None:
    """Refuse a formula with nothing to estimate, and a random coefficient that has no term."""
    if not encoding.outside_option:
        for term in encoding.spec.random_utility:
            if term == "Intercept" or term in encoding.same_for_all_options:
                raise InputError(
                    f'spec.random_utility names "{term}", which is the same for all options of a search. With no '
                    "outside option it cannot sway a choice. Remove it."
                )
    if encoding.cost and not encoding.cost.terms:
        raise InputError(f"{COST} has no term to estimate; shares alone cannot tell its intercept. Add a shifter.")
    for key, names, known in (
        ("spec.random_utility", encoding.spec.random_utility, encoding.utility.terms),
        ("spec.random_cost", encoding.spec.random_cost, encoding.cost.terms if encoding.cost else []),
    ):
        for name in names:
            if name not in known:
                raise InputError(f'{key} names "{name}", which is no term of its formula. {suggest(name, known)}')
            if names.count(name) > 1:
                raise InputError(f'{key} names "{name}" twice. Remove one.')
    if encoding.spec.price_coefficient == "lognormal" and len(encoding.random_price_positions) != 1:
        raise InputError(
            'spec.price_coefficient is "lognormal", so spec.random_utility must name exactly one term that uses '
            '"price". Write random_utility = ["price"].'
        )
    if not encoding.linear + encoding.nonlinear_utility:
        needed = "one" if encoding.outside_option else "one that differs between the options of a search"
        raise InputError(f"{UTILITY} has no term to estimate. Add {needed}.")


def _require_instruments(encoding: Encoding) -> None:
    """The order condition: an excluded instrument for each endogenous term, and for each coefficient that GMM fits."""
    if encoding.instruments:
        for term in encoding.excluded:
            if endogenous := encoding.instruments.uses(term) & set(encoding.spec.endogenous):
                raise InputError(f'{INSTRUMENTS}: "{term}" uses {quoted(endogenous)}, which is endogenous. Remove it.')
    instrumented = list(encoding.endogenous)
    if encoding.source == "markets":
        instrumented += [f"{parameter} {term}" for parameter, term in encoding.labels]
    if len(encoding.excluded) < len(instrumented):
        raise InputError(
            f"{INSTRUMENTS} has too few instruments: {len(encoding.excluded)} beyond the terms of {UTILITY}, where "
            f"{quoted(instrumented)} need {len(instrumented)}. Add instruments, or estimate less."
        )
