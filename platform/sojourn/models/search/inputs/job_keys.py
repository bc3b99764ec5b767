"""Refuse job keys that contradict each other, or the tables that the job gives."""

from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY, covariates, formulas
from sojourn.models.search.encoding.encoding import Source
from sojourn.models.search.encoding.fixing import fixed_weight, source_of
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.search import SearchJob, SearchSpec

OUTCOMES = {"options": ["searched", "bought"], "markets": ["share"], "both": ["searched", "bought", "share"]}
SEARCH_IDENTIFIERS = ("search", "customer")


def check_keys(job: SearchJob) -> None:
    """Raise an `InputError` for the first key that cannot be used as it stands."""
    source = source_of(job)
    _check_fit_to_source(job, source)
    _check_no_outcome_is_used(job.spec, source)
    _check_demographics(job.spec)
    if job.spec.instruments is not None:
        _check_instruments(job.spec)


def column_in_use(key: str, name: str) -> InputError:
    """The error for a key that names a column to which the model gives another meaning."""
    return InputError(f'{key} cannot use "{name}" in this way. Copy it to a column of its own.')


def _check_fit_to_source(job: SearchJob, source: Source) -> None:
    spec = job.spec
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
    if source != "options" and spec.outside_option is False:
        raise InputError("spec.outside_option can be false only with [input.options] alone. Remove it, or the markets.")
    if source == "markets" and spec.random_by == "customer":
        raise InputError("spec.random_by describes [input.options], which this job lacks. Remove it.")
    if source == "both" and spec.price_coefficient == "lognormal":
        raise InputError(
            "A lognormal spec.price_coefficient needs [input.options] or [input.markets] alone: with both, the mean "
            "effect of price comes from a later step than its spread. Remove the key, or one of the tables."
        )
    if spec.method == "closed_form" and spec.cost is not None:
        closed_forms = (0, 0.5) if source == "options" else (0.5,)
        if fixed_weight(spec, source) not in closed_forms:
            raise InputError('a closed form needs spec.weight = 0.5, or 0 with no shares. Set spec.method to "exact".')


def _check_no_outcome_is_used(spec: SearchSpec, source: Source) -> None:
    named = {key: list(formula.columns()) for key, formula in formulas(spec).items()}
    named["spec.absorb"] = spec.absorb
    named["spec.cluster"] = [spec.cluster] if spec.cluster else []
    for key, names in named.items():
        for name in names:
            is_unknown_to_markets = source == "both" and name in SEARCH_IDENTIFIERS and key in (UTILITY, COST)
            if name in OUTCOMES[source] or is_unknown_to_markets:
                raise column_in_use(key, name)


def _check_demographics(spec: SearchSpec) -> None:
    used = covariates(spec)
    for name in spec.demographics:
        if name not in used:
            raise InputError(f'spec.demographics names "{name}", which no formula uses. {suggest(name, used)}')
        if name in {"price", "market", "product", "firm", "owner", *spec.absorb, spec.cluster}:
            raise InputError(f'spec.demographics cannot name "{name}", which has another use. Map it to another name.')


def _check_instruments(spec: SearchSpec) -> None:
    for name in formulas(spec)[INSTRUMENTS].columns():
        if name in spec.demographics:
            raise InputError(f'{INSTRUMENTS} cannot use the demographic "{name}". Add its mean to input.markets.')
    for name in spec.endogenous:
        if name not in covariates(spec):
            raise InputError(
                f'spec.endogenous names "{name}", which no formula uses. List there the columns that the '
                "instruments stand in for, or [] for none."
            )
