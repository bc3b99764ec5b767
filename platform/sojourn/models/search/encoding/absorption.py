"""Find the terms of utility whose mean coefficient the data cannot show, though the rest of the model stands."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.regression import AbsorbedEffects, Regression
from sojourn.models.search.encoding.designs import UTILITY, design_columns
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.encoding.fixing import require_terms
from sojourn.models.search.inputs.rows import SEARCH_NUMBER, Rows, offsets_of
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import COLLINEAR, Moments, require_full_rank

VANISHED = 1e-7  # the share of a column's standard deviation that is left of it by rounding alone


def with_identified_means(encoding: Encoding, rows: Shards[Rows]) -> Encoding:
    """The encoding without two kinds of mean coefficient.

    With no outside option, one kind is that of a term which is the same for all options of a search. The other is that
    of a term which fixed effects explain, if tastes for it differ: its random coefficient and its demographics stay.
    """
    if not encoding.outside_option:
        within = rows.total(partial(_within_searches, encoding))
        same = list(compress(encoding.utility_terms, within.sd == 0))
        encoding = replace(encoding, same_for_all_options=same)
        require_terms(encoding)
    if candidates := absorbable(encoding):
        before, after = _moments(encoding, rows)
        absorbed = [term for term in candidates if _is_explained(encoding, term, before, after)]
        encoding = replace(encoding, absorbed=absorbed)
    if not encoding.outside_option:
        is_kept = np.isin(encoding.utility.terms, encoding.utility_terms)
        require_full_rank(within.only(is_kept), encoding.utility_terms, f"{UTILITY}, within searches")
    return encoding


def absorbable(encoding: Encoding) -> list[str]:
    """The terms that may lose their mean to fixed effects. Price may not, since every answer in money needs it."""
    if not (encoding.spec.absorb or _level_terms(encoding)):
        return []
    design = encoding.utility
    demographics = set(encoding.spec.demographics)
    interacted = [design.uses(term) for term in design.terms if design.uses(term) & demographics]
    candidates = []
    for term in _mean_terms(encoding):
        columns = design.uses(term)
        has_tastes = term in encoding.spec.random_utility or any(columns <= others for others in interacted)
        if has_tastes and columns and "price" not in columns:
            candidates.append(term)
    return candidates


def _mean_terms(encoding: Encoding) -> list[str]:
    return encoding.nonlinear_utility if encoding.source == "options" else encoding.linear


def _level_terms(encoding: Encoding) -> list[str]:
    """The fixed effects that are written in the formula, as by C(product)."""
    design = encoding.utility
    return [term for term in _mean_terms(encoding) if design.uses(term) and design.is_indicator(term)]


def _moments(encoding: Encoding, rows: Shards[Rows]) -> tuple[Moments, Moments]:
    """The moments of the `_mean_terms`, before and after any effects of `spec.absorb` are taken out."""
    effects = AbsorbedEffects.of(encoding, rows)
    return rows.total(partial(_shard_moments, encoding, effects))


def _shard_moments(encoding: Encoding, effects: AbsorbedEffects | None, rows: Rows) -> tuple[Moments, Moments]:
    if encoding.source == "options":
        moments = Moments.of(_option_columns(encoding, rows))
        return moments, moments
    regression = Regression.of(encoding, effects.levels if effects else {}, rows.tables["markets"])
    demeaned = regression.demeaned(effects.of_columns) if effects else regression
    return Moments.of(regression.terms), Moments.of(demeaned.terms)


def _is_explained(encoding: Encoding, term: str, before: Moments, after: Moments) -> bool:
    """Whether the absorbed effects, and the levels of other factors in the formula, determine a term's column."""
    terms = _mean_terms(encoding)
    own = terms.index(term)
    if after.sd[own] <= VANISHED * before.sd[own]:
        return bool(encoding.spec.absorb)
    uses = encoding.utility.uses
    levels = [terms.index(other) for other in _level_terms(encoding) if uses(other) != uses(term)]
    scatter = after.scatter
    weights = np.linalg.lstsq(scatter[np.ix_(levels, levels)], scatter[levels, own])[0]
    explained = weights @ scatter[levels, own] / scatter[own, own]
    return bool(1 - explained < COLLINEAR)


def _option_columns(encoding: Encoding, rows: Rows) -> Floats:
    options = rows.tables["options"]
    return design_columns(encoding.utility, encoding.utility_terms, options, len(options))


def _within_searches(encoding: Encoding, rows: Rows) -> Moments:
    """The moments of each option's terms, less those of the first option of its search."""
    columns = _option_columns(encoding, rows)
    bounds = offsets_of(rows.tables["options"][SEARCH_NUMBER])
    return Moments.of(columns - np.repeat(columns[bounds[:-1]], np.diff(bounds), axis=0))
