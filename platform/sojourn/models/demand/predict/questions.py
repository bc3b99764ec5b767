"""Bookings, elasticities and best prices, for prices that the user sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from pydantic import Field

from sojourn.modelling import totals as shared_totals
from sojourn.modelling.changes import Change, WhatIfOptions, changed_columns, require_changeable
from sojourn.modelling.design import BadValueError
from sojourn.modelling.model import Result, Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Options, Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.data.groups import rows_by_group
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.encoding.ranges import Bounds
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.fitted import DemandSummary, Fitted, GroupFit
from sojourn.models.demand.inputs import check_values, tables_to_predict
from sojourn.models.demand.predict import notes, totals
from sojourn.models.demand.predict.designs import fitted_designs
from sojourn.models.demand.predict.format_1 import variation_from_posterior
from sojourn.models.demand.predict.pricing import DemandCurves, fitted_bounds, price_bounds, unit_costs
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.tables import FILE, LINE, PLACE_LABELS, place
from sojourn.statistics.arrays import Arrays, Floats

MAX_BOOKINGS = 1e15  # expected in one row


class PredictOptions(Options):
    """The options of `predict`."""

    cost: float | None = Field(default=None, ge=0)
    """The cost of one booking, 0 or more, in place of spec.cost."""


class DemandWhatIfOptions(WhatIfOptions):
    """The options of `what_if` and `what_if_totals`, which need one of them or both."""

    price: float | None = Field(default=None, gt=0)
    """What every price is multiplied by: a factor above 0, such as 1.05 for a rise of 5%."""


def predictor(job: DemandJob, stored: Stored) -> Predictor:
    """The questions that a stored run answers."""
    answers = Answers(job, Fitted.load(stored.result.files), stored.result)
    questions: dict[str, Question] = {
        "predict": Question(PredictOptions, answers.predict),
        "what_if": Question(DemandWhatIfOptions, answers.what_if),
        shared_totals.QUESTION: Question(DemandWhatIfOptions, answers.what_if_totals, combine=totals.summarise),
    }
    return Predictor(tables_to_predict(job), questions, fitted_designs(answers.fitted))


@dataclass(frozen=True)
class Answers:
    """The answers of one fitted model. Each has the columns read, the results and a `note`, in the input's order."""

    job: DemandJob
    fitted: Fitted
    result: Result[DemandSummary]

    def predict(self, tables: Partition, options: PredictOptions) -> pd.DataFrame:
        """Each row's expected bookings, elasticity, margin and segment shares, and its best price."""
        unit_cost = self.job.spec.cost if options.cost is None else options.cost
        return self._by_group(self._checked_rows(tables), partial(self._prediction, unit_cost))

    def what_if(self, tables: Partition, options: DemandWhatIfOptions) -> pd.DataFrame:
        """Each row's bookings and revenue, before and after a change to its price or to other columns."""
        rows = self._checked_rows(tables)
        return self._by_group(rows, partial(self._comparison, self._after(rows, options), options))

    def what_if_totals(self, tables: Partition, options: DemandWhatIfOptions) -> pd.DataFrame:
        """Total bookings and revenue, and the mean price paid, before and after a change, with 95% intervals."""
        all_rows = self._checked_rows(tables)
        all_changed = self._after(all_rows, options)
        by_group = rows_by_group(self.job.spec.by, all_rows)
        known = [group for group in by_group if group in self.fitted.groups]
        if by_group and not known:
            raise InputError(
                f"spec.by: the fit never saw {quoted(by_group, 5)}, so there is no total. Give other rows."
            )
        draws = min(variation.most_draws for variation in self._variations.values())
        parts = [shared_totals.stacked([]), totals.note_rows("", {})]
        for group, rows in by_group.items():
            if group not in known:
                parts.append(totals.note_rows(group, {f"{notes.UNSEEN_GROUP}, left out": len(rows)}))
                continue
            fit = self.fitted.groups[group]
            changed = all_changed.loc[rows.index]
            for version in (rows, changed):
                self._bookings(fit, version)  # refuses a value that is too large
            parts += totals.group_sums(self.job, group, fit, self._variations[group], draws, (rows, changed))
            flags = self._change_notes(fit, options, rows, changed)
            parts.append(totals.note_rows(group, {note: int(has_note.sum()) for note, has_note in flags.items()}))
        return pd.concat(parts, ignore_index=True).astype({"note": "str", "rows": float, "is_mean": float})

    @cached_property
    def _variations(self) -> dict[str, Variation]:
        return self.fitted.variations() or {
            group: variation_from_posterior(self.result, group, fit) for group, fit in self.fitted.groups.items()
        }

    def _after(self, rows: pd.DataFrame, options: DemandWhatIfOptions) -> pd.DataFrame:
        """The rows after all that the options ask."""
        changed = rows
        if options.change or options.price is None:
            changed = self._changed(rows, options.change)
        if options.price is not None:
            if options.change and "price" in options.change:
                raise InputError('what_if was given both the option "price" and a change to "price". Give only one.')
            changed = changed.assign(price=options.price * rows["price"].to_numpy(float))
        try:
            self._check(changed)
        except InputError as error:
            raise InputError(f"After the change, {error}") from None
        return changed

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
        return changed

    def _prediction(self, cost: float | str, fit: GroupFit, rows: pd.DataFrame) -> Arrays:
        cells = self._cells(rows)
        demand = DemandCurves.of(self.job, fit, cells)
        bounds = price_bounds(self.job, fit, cells)
        price = rows["price"].to_numpy(float)
        costs = unit_costs(cost, rows)
        shares = demand.shares(price)
        bookings = _moderate_bookings(demand, rows)
        best_price = np.full(len(rows), np.nan) if fit.lacks_zeros else demand.best_price(costs, bounds)
        best_bookings = demand.bookings(best_price)
        of_data = notes.data_notes(fit, price, self._seen(fit, cells), rows)
        return {
            "expected_bookings": bookings,
            "elasticity": shares @ demand.price_effects * price,
            "margin": (price - costs) * bookings,
            "best_price": best_price,
            "best_bookings": best_bookings,
            "best_margin": (best_price - costs) * best_bookings,
            **{f"share_{k}": share for k, share in enumerate(shares.T, 1)},
            "note": notes.joined(of_data | notes.bound_notes(fit, best_price, bounds)),
        }

    def _comparison(
        self, all_changed: pd.DataFrame, options: DemandWhatIfOptions, fit: GroupFit, rows: pd.DataFrame
    ) -> Arrays:
        changed = all_changed.loc[rows.index]
        price = rows["price"].to_numpy(float)
        new_price = changed["price"].to_numpy(float)
        bookings = self._bookings(fit, rows)
        new_bookings = self._bookings(fit, changed)
        return {
            "new_price": new_price,
            "expected_bookings": bookings,
            "new_bookings": new_bookings,
            "revenue": price * bookings,
            "new_revenue": new_price * new_bookings,
            "note": notes.joined(self._change_notes(fit, options, rows, changed)),
        }

    def _change_notes(
        self, fit: GroupFit, options: DemandWhatIfOptions, rows: pd.DataFrame, changed: pd.DataFrame
    ) -> notes.Notes:
        bounds = self._seen(fit, self._cells(changed))
        found = notes.data_notes(fit, changed["price"].to_numpy(float), bounds, rows, changed)
        formulas = Formulas.of(self.job.spec)
        with_effect = {"price", self.job.spec.exposure, *formulas.baseline.columns(), *formulas.absorbed_columns}
        has_idle_column = fit.segments == 1 and not with_effect.issuperset(options.change or {})
        return found | {notes.ONLY_IN_MIX: np.full(len(rows), has_idle_column)}

    def _seen(self, fit: GroupFit, cells: Cells) -> Bounds:
        """The prices that the fit saw for such rows, as far as the run has kept them."""
        return fit.price_ranges.bounds(cells) if fit.price_ranges else fitted_bounds(fit, len(cells.rows))

    def _bookings(self, fit: GroupFit, rows: pd.DataFrame) -> Floats:
        return _moderate_bookings(DemandCurves.of(self.job, fit, self._cells(rows)), rows)

    def _cells(self, rows: pd.DataFrame) -> Cells:
        return Cells.of(Formulas.of(self.job.spec).cell_columns, rows)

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
                parts.append(pd.DataFrame({"note": notes.UNSEEN_GROUP}, part.index))
        answers = pd.concat(parts)
        labels = set_apart(rows.columns, [*answers.columns, *PLACE_LABELS.values()])
        read = rows.set_axis(labels, axis=1).rename(columns=PLACE_LABELS)
        return read.join(answers.drop(columns="note")).assign(note=answers["note"])


def _moderate_bookings(demand: DemandCurves, rows: pd.DataFrame) -> Floats:
    """The expected bookings at the rows' own prices, or an `InputError` with the first line where they overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        bookings = demand.bookings(rows["price"].to_numpy(float))
    if (too_many := ~(bookings < MAX_BOOKINGS)).any():
        raise InputError(
            f"{place(rows, int(too_many.argmax()))}: a value lies so far beyond the fitted ones that the row would "
            f"have over {MAX_BOOKINGS:g} bookings. Check its price, its exposure and the columns of spec.baseline."
        )
    return bookings
