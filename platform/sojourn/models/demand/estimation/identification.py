"""Refuse a price, an instrument or a term of the baseline that the model's other columns determine."""

import numpy as np

from sojourn.models.demand.data.groups import about_group
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.first_stage import LOG_PRICE, Gram, residual_squares
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce

MIN_UNEXPLAINED = 1e-6  # the share of a column's variance that the others must leave


def identified_gram(group: str, encoding: Encoding) -> MapReduce[Blocks, Gram]:
    """The first stage's cross-products, or an `InputError` if they show an effect that cannot be estimated."""
    whole = yield from first_stage.gram_matrix(group)
    gram = yield from first_stage.absorb(group, encoding, whole)
    try:
        if encoding.absorbed:
            _require_baseline(encoding, whole, gram.matrix)
        _require_variation(encoding, whole, gram.matrix)
    except InputError as error:
        raise InputError(about_group(group, str(error))) from None
    return gram


def _require_variation(encoding: Encoding, whole: Floats, within: Floats) -> None:
    controls = encoding.controls.width
    keys = "spec.baseline, spec.mix and spec.absorb" if encoding.absorbed else "spec.baseline and spec.mix"
    if _is_determined(whole, within, controls, LOG_PRICE):
        raise InputError(
            f'The terms of {keys} determine "price", so its effect cannot be told from theirs. '
            "Remove the term within which the price never changes."
        )
    if encoding.instrument:
        for column, term in enumerate(encoding.instrument.terms[1:], controls):
            if _is_determined(whole, within, column, column):
                raise InputError(
                    f'spec.instrument: the terms of {keys} determine "{term}". '
                    "An instrument must move the price in a way that they do not; choose another."
                )
    if _is_determined(whole, within, len(whole) - 1, LOG_PRICE):
        raise InputError('spec.instrument determines "price", so nothing is left to correct for. Leave the key out.')


def _require_baseline(encoding: Encoding, whole: Floats, within: Floats) -> None:
    """A spline is judged by its linear part, which its penalty leaves free."""
    controls = encoding.controls
    units = np.eye(len(whole))
    own_terms = encoding.baseline.design.terms
    contrasts = {term: units[column] for column, term in enumerate(controls.design.terms) if term in own_terms}
    for spline, span in zip(encoding.baseline.splines, controls.spans, strict=False):
        contrasts[spline.text] = np.linspace(-1, 1, spline.size) @ units[span]
    matrix = np.array(list(contrasts.values()))
    whole, within = (matrix @ gram @ matrix.T for gram in (whole, within))
    for column, term in list(enumerate(contrasts))[1:]:
        if _is_determined(whole, within, column, column):
            raise InputError(
                f'spec.baseline: the fixed effects of spec.absorb already take up "{term}", so its own effect cannot '
                "be estimated. Remove it from spec.baseline."
            )


def _is_determined(whole: Floats, within: Floats, columns: int, target: int) -> bool:
    """Whether the absorbed effects and the first `columns` leave next to none of the target's variance."""
    return residual_squares(within, columns, target) < MIN_UNEXPLAINED * residual_squares(whole, 1, target)
