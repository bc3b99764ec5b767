"""An earlier fit's draws in a new encoding, so that chains can start from them."""

import numpy as np

from sojourn.models.journey.data.filters import FILTER_SLOPES
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.encoding.query import slot_ranges
from sojourn.models.journey.estimation.query import initial_query_params
from sojourn.models.journey.fitted import PosteriorDraws
from sojourn.statistics.arrays import Arrays, Floats

NEW_TERM_VARIANCE = 0.04  # between contexts and between customers, of a term that the earlier fit lacked


def reencode(earlier: PosteriorDraws, new: Encoding) -> PosteriorDraws | None:
    """The same draws in another encoding, with neutral values for what is new; None if the model's form differs."""
    old = earlier.encoding
    draws = earlier.draws
    if (old.spec.contexts, old.spec.customer_effects) != (new.spec.contexts, new.spec.customer_effects):
        return None
    is_same_term = np.equal.outer([*new.terms, ""], [*old.terms, ""]).astype(float)  # the last is η
    old_to_new = np.linalg.solve(new.to_user_scale, is_same_term @ old.to_user_scale)
    matrix = old_to_new[:-1, :-1]
    from_rank = draws["eta"][:, None] * old_to_new[:-1, -1]
    new_variance = np.where(is_same_term[:-1].any(axis=1), 0.0, NEW_TERM_VARIANCE)
    context_variance = draws["spread"] ** 2 @ matrix.T**2
    if new.spec.contexts > 1:
        context_variance += new_variance
    changed = {
        "theta": draws["theta"] @ matrix.T + from_rank[:, None],
        "centre": draws["centre"] @ matrix.T + from_rank,
        "spread": np.sqrt(context_variance),
        "covariance": matrix @ draws["covariance"] @ matrix.T + np.diag(new_variance),
        "eta": draws["eta"] * old_to_new[-1, -1],
        "alpha": _reencode_filters(old, new, draws["alpha"]),
    }
    return PosteriorDraws(new, draws | changed | _reencode_queries(old, new, draws))


def _reencode_filters(old: Encoding, new: Encoding, alpha: Floats) -> Floats:
    reencoded = np.zeros((len(alpha), len(new.filter_levels), FILTER_SLOPES.start + len(new.design.terms)))
    reencoded[..., 0] = -2.0  # a new level is a rare one
    same = np.equal.outer(old.design.terms, new.design.terms).astype(float)
    for number, level in enumerate(new.filter_levels):
        if level in old.filter_levels:
            before = alpha[:, old.filter_levels.index(level)]
            reencoded[:, number] = np.hstack([before[:, : FILTER_SLOPES.start], before[:, FILTER_SLOPES] @ same])
    return reencoded


def _reencode_queries(old: Encoding, new: Encoding, draws: Arrays) -> Arrays:
    count, contexts = draws["share"].shape
    omega, sd, weight = (np.repeat([part], count, axis=0) for part in initial_query_params(new.query, contexts))
    known = {}
    for m, (variable, span) in enumerate(slot_ranges(old.query)):
        known[variable.name, variable.kind] = m, variable, draws["omega"][..., span]
    for m, (variable, span) in enumerate(slot_ranges(new.query)):
        omega[..., span] = variable.shares or float(variable.kind == "positive")
        if (variable.name, variable.kind) not in known:
            continue
        place, before, values = known[variable.name, variable.kind]
        weight[:, m] = draws["query_weight"][:, place]
        ratio = before.scale / variable.scale
        if variable.kind == "positive":
            omega[..., span] = values / ratio
        elif variable.kind == "real":
            omega[..., span] = values * ratio + (before.centre - variable.centre) / variable.scale
            sd[:, m] = np.maximum(draws["query_sd"][:, place] * ratio, variable.least_sd)
        else:
            same = np.equal.outer(before.levels, variable.levels)
            probabilities = np.where(same.any(axis=0), values @ same, omega[..., span])
            omega[..., span] = probabilities / probabilities.sum(axis=-1, keepdims=True)
    return {"omega": omega, "query_sd": sd, "query_weight": weight}
