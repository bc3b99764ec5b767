"""Bookings, elasticities and best prices, for prices that the user sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from pydantic import Field

from sojourn.modelling.changes import Change, WhatIfOptions, changed_columns, require_changeable
from sojourn.modelling.design import BadValueError, Design
from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Options, Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.data.groups import rows_by_group
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.fitted import Fitted, GroupFit
from sojourn.models.demand.inputs import check_values, tables_to_predict
from sojourn.models.demand.predict.pricing import DemandCurves, unit_costs
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import FILE, LINE, PLACE_LABELS, place
from sojourn.statistics.arrays import Array, Arrays, Floats
from sojourn.statistics.mapreduce import add_up

UNSEEN_GROUP = "unseen group"


class PredictOptions(Options):
    """The options of `predict`."""

    cost: float | None = Field(default=None, ge=0)
    """The cost of one booking, 0 or more, in place of spec.cost."""


class DemandWhatIfOptions(WhatIfOptions):
    """The options of `what_if`, which needs one of them or both."""

    price: float | None = Field(default=None, gt=0)
    """What every price is multiplied by: a factor above 0, such as 1.05 for a rise of 5%."""


def predictor(job: DemandJob, stored: Stored) -> Predictor:
    """The questions that a stored run answers."""
    answers = Answers(job, Fitted.load(stored.result.files))
    questions: dict[str, Question] = {
        "predict": Question(PredictOptions, answers.predict),
        "what_if": Question(DemandWhatIfOptions, answers.what_if),
    }
    return Predictor(tables_to_predict(job), questions, _designs(answers.fitted))


@dataclass(frozen=True)
class Answers:
    """The answers of one fitted model. Each has the columns read, the results and a `note`, in the input's order."""

    job: DemandJob
    fitted: Fitted

    def predict(self, tables: Partition, options: PredictOptions) -> pd.DataFrame:
        """Each row's expected bookings, elasticity, margin and segment shares, and its best price."""
        unit_cost = self.job.spec.cost if options.cost is None else options.cost
        return self._by_group(self._checked_rows(tables), partial(self._prediction, unit_cost))

    def what_if(self, tables: Partition, options: DemandWhatIfOptions) -> pd.DataFrame:
        """Each row's bookings and revenue, before and after a change to its price or to other columns."""
        rows = self._checked_rows(tables)
        changed = rows
        if options.change or options.price is None:
            changed = self._changed(rows, options.change)
        if options.price is not None:
            if options.change and "price" in options.change:
                raise InputError('what_if was given both the option "price" and a change to "price". Give only one.')
            changed = changed.assign(price=options.price * rows["price"].to_numpy(float))
        return self._by_group(rows, partial(self._comparison, changed))

    def _changed(self, rows: pd.DataFrame, change: Change | None) -> pd.DataFrame:
        """The rows after a change. They keep their group, and the instrument has no part in a prediction."""
        spec = self.job.spec
        changeable = {"price", *Formulas.of(spec).cell_columns}
        if spec.exposure:
            changeable.add(spec.exposure)
        change = require_changeable(change, changeable.difference(spec.by))
        changed = rows.copy()
        for column, values in changed_columns(change, rows).items():
            changed[column] = values
        try:
            self._check(changed)
        except InputError as error:
            raise InputError(f"After the change, {error}") from None
        return changed

    def _prediction(self, cost: float | str, fit: GroupFit, rows: pd.DataFrame) -> Arrays:
        demand = self._demand(fit, rows)
        price = rows["price"].to_numpy(float)
        costs = unit_costs(cost, rows)
        shares = demand.shares(price)
        bookings = demand.bookings(price)
        best_price = demand.best_price(costs)
        best_bookings = demand.bookings(best_price)
        return {
            "expected_bookings": bookings,
            "elasticity": shares @ demand.price_effects * price,
            "margin": (price - costs) * bookings,
            "best_price": best_price,
            "best_bookings": best_bookings,
            "best_margin": (best_price - costs) * best_bookings,
            **{f"share_{k}": share for k, share in enumerate(shares.T, 1)},
            "note": _notes(fit.encoding, price, rows),
        }

    def _comparison(self, all_changed: pd.DataFrame, fit: GroupFit, rows: pd.DataFrame) -> Arrays:
        changed = all_changed.loc[rows.index]
        price = rows["price"].to_numpy(float)
        new_price = changed["price"].to_numpy(float)
        bookings = self._demand(fit, rows).bookings(price)
        new_bookings = self._demand(fit, changed).bookings(new_price)
        return {
            "new_price": new_price,
            "expected_bookings": bookings,
            "new_bookings": new_bookings,
            "revenue": price * bookings,
            "new_revenue": new_price * new_bookings,
            "note": _notes(fit.encoding, new_price, rows, changed),
        }

    def _demand(self, fit: GroupFit, rows: pd.DataFrame) -> DemandCurves:
        return DemandCurves.of(self.job, fit, Cells.of(Formulas.of(self.job.spec).cell_columns, rows))

    def _checked_rows(self, tables: Partition) -> pd.DataFrame:
        rows = tables["bookings"].sort_values([FILE, LINE], ignore_index=True)
        self._check(rows)
        return rows

    def _check(self, rows: pd.DataFrame) -> None:
        """Refuse a value that cannot be used, with its file and line."""
        any_fit = next(iter(self.fitted.groups.values()))  # all groups have the same formulas
        try:
            check_values(self.job.spec, rows, observed=False)
            any_fit.encoding.controls.features(rows)
        except BadValueError as error:
            raise InputError(f"{place(rows, error.row)}: {error}") from None

    def _by_group(self, rows: pd.DataFrame, answer: Callable[[GroupFit, pd.DataFrame], Arrays]) -> pd.DataFrame:
        """The rows, joined to the answer of each one's own group. A group that was not fitted has only a note."""
        parts = []
        for group, part in rows_by_group(self.job.spec.by, rows).items():
            if group in self.fitted.groups:
                parts.append(pd.DataFrame(answer(self.fitted.groups[group], part), part.index))
            else:
                parts.append(pd.DataFrame({"note": UNSEEN_GROUP}, part.index))
        answers = pd.concat(parts)
        labels = set_apart(rows.columns, [*answers.columns, *PLACE_LABELS.values()])
        read = rows.set_axis(labels, axis=1).rename(columns=PLACE_LABELS)
        return read.join(answers.drop(columns="note")).assign(note=answers["note"])


def _designs(fitted: Fitted) -> list[Design]:
    """The designs of the baseline and the mix, for warnings of new levels. A level that any group saw is not new."""
    encodings = [fit.encoding for fit in fitted.groups.values()]
    baselines = [encoding.baseline.design for encoding in encodings]
    mixes = [encoding.mix.design for encoding in encodings]
    return [_with_all_levels(baselines), _with_all_levels(mixes)]


def _with_all_levels(designs: list[Design]) -> Design:
    seen = add_up({factor: set(levels) for factor, levels in design.levels.items()} for design in designs)
    return designs[0].model_copy(update={"levels": {factor: sorted(levels) for factor, levels in seen.items()}})


def _notes(encoding: Encoding, price: Floats, *versions: pd.DataFrame) -> Array:
    """For each row, the first way in which its price, or any version of its covariates, lies beyond the fitted data."""
    controls = encoding.controls
    low = [spline.low for spline in controls.splines]
    high = [spline.high for spline in controls.splines]
    has_new_level = np.zeros(len(price), bool)
    is_beyond_spline = np.zeros(len(price), bool)
    for rows in versions:
        has_new_level |= np.isnan(controls.design.matrix(rows)).any(axis=1)
        arguments = controls.arguments.matrix(rows)
        is_beyond_spline |= ((arguments < low) | (arguments > high)).any(axis=1)
    notes = {
        "unseen level": has_new_level,
        "price beyond those seen": (price < encoding.lowest_price) | (price > encoding.highest_price),
        "beyond a spline's range": is_beyond_spline,
    }
    return np.select(list(notes.values()), list(notes), "")
