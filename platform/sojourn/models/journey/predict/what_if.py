"""Purchase probabilities if the products seen had other attributes from now on."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sojourn.modelling.changes import Change, changed_columns, require_changeable
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.predict.attributes import attribute_columns
from sojourn.models.journey.predict.candidates import Candidates
from sojourn.models.journey.predict.forecast import Forecast, Forecaster
from sojourn.models.journey.predict.options import JourneyWhatIfOptions
from sojourn.schemas.errors import InputError, suggest
from sojourn.statistics.arrays import Arrays, Flags, Integers


def what_if_columns(forecaster: Forecaster, options: JourneyWhatIfOptions, log: Log, forecast: Forecast) -> Arrays:
    """Each journey's probabilities of buying at all and of buying a changed product, before and after the change."""
    encoding = forecaster.encoding
    seen = forecast.seen
    is_changed = (log.columns["product"] == options.product) | (options.product is None)
    scale = options.scale or {}
    columns = _scaled_columns(encoding, log, scale, is_changed)
    if scale:
        scaled = replace(log, columns=log.columns | columns)
        seen = Candidates.of(encoding, scaled, encoding.browse(scaled))
    if options.change or options.scale is None:
        change = require_changeable(options.change, attribute_columns(encoding))
        if both := sorted(change.keys() & scale.keys()):
            raise InputError(f'"{both[0]}" is in both `scale` and `change`. Leave it out of one.')
        columns |= _changed_at(log, seen.rows[is_changed[seen.rows]], change)
        # Only the attributes change. A column that also names a product, a page or a stage keeps that role.
        attributes = encoding.attributes(replace(log, columns=log.columns | columns), seen.rows)
        seen = replace(seen, x=encoding.standardise(attributes)[:, :-1])

    before = forecast.probabilities
    after = forecaster.with_attributes(forecast, seen)
    return {
        "purchase_probability": before.purchase,
        "product_probability": np.bincount(seen.journey, before.bought * is_changed[seen.rows]),
        "purchase_probability_after": after.purchase,
        "product_probability_after": np.bincount(seen.journey, after.bought * is_changed[seen.rows]),
    }


def _scaled_columns(encoding: Encoding, log: Log, scale: Mapping[str, float], is_changed: Flags) -> Arrays:
    """The columns that `scale` names, multiplied in the flagged rows."""
    numeric = [name for name in attribute_columns(encoding) if log.columns[name].dtype != object]
    for name in scale:
        if name not in numeric:
            raise InputError(f'scale: "{name}" is not a numeric attribute. {suggest(name, numeric)}')
    return {name: log.columns[name] * np.where(is_changed, factor, 1) for name, factor in scale.items()}


def _changed_at(log: Log, rows: Integers, change: Change) -> Arrays:
    """The columns that `change` names, with their new values in these rows."""
    columns = {}
    for name, values in changed_columns(change, log.data(rows, log.columns)).items():
        columns[name] = log.columns[name].copy()
        columns[name][rows] = values
    return columns
