"""Bookings, elasticities and best prices for prices that the user sets.

A price that is set says nothing of that day's demand, so the first stage's residual is averaged out: see `Saved.shock`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from sojourn.kernels.demand.pricing import best_prices
from sojourn.modelling.design import BadValueError
from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.demand import saved as saving
from sojourn.models.demand.cells import Cells, groups
from sojourn.models.demand.inputs import Formulas, check_values, tables_to_predict
from sojourn.models.demand.pack import Block
from sojourn.models.demand.saved import Saved
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import FILE, LINE, PLACE_LABELS, place
from sojourn.statistics.arrays import Floats

UNSEEN_GROUP = "unseen group"


@dataclass(frozen=True)
class Demand:
    """Each row's bookings as a function of its price, in the user's currency."""

    levels: Floats  # (rows, segments)
    slopes: Floats
    low: float
    high: float

    @classmethod
    def of(cls, job: DemandJob, saved: Saved, cells: Cells) -> Self:
        encoding, parameters = saved.encoding, saved.parameters()
        levels = cells.restore(parameters.levels(Block.of(job, encoding, cells, observed=False)).T) + saved.shock
        return cls(levels, parameters.price / encoding.mean_price, encoding.lowest_price, encoding.highest_price)

    def bookings(self, price: Floats) -> Floats:
        total: Floats = np.exp(self.levels + np.outer(price, self.slopes)).sum(axis=1)
        return total

    def shares(self, price: Floats) -> Floats:
        shares: Floats = special.softmax(self.levels + np.outer(price, self.slopes), axis=1)
        return shares

    def best_price(self, cost: Floats) -> Floats:
        best = np.empty(len(cost))
        best_prices(np.ascontiguousarray(self.levels), self.slopes, np.array(cost), self.low, self.high, best)
        return best


def predictor(job: DemandJob, stored: Stored) -> Predictor:
    saved = saving.load(stored.result)

    def predict(rows: Partition, cost: float | None = None) -> pd.DataFrame:
        given = job.spec.cost if cost is None else _number("cost", cost, zero=True)
        return _answer(job, saved, rows["bookings"], partial(_prediction, given))

    def what_if(rows: Partition, price: float) -> pd.DataFrame:
        return _answer(job, saved, rows["bookings"], partial(_change, _number("price", price, zero=False)))

    return Predictor(tables_to_predict(job), {"predict": predict, "what_if": what_if})


def repricing(job: DemandJob, saved: Saved, cells: Cells) -> dict[str, float]:
    """Sums that tell what the best prices would bring."""
    demand, price, cost = Demand.of(job, saved, cells), cells.rows["price"].to_numpy(), _cost(job.spec.cost, cells.rows)
    best = demand.best_price(cost)
    sums = {"price": price, "best_price": best, "at_highest": best == demand.high, "at_lowest": best == demand.low}
    sums |= {"margin": (price - cost) * demand.bookings(price), "best_margin": (best - cost) * demand.bookings(best)}
    return {name: float(values.sum()) for name, values in sums.items()}


def _number(name: str, value: Any, zero: bool) -> float:
    if isinstance(value, int | float | np.number) and math.isfinite(value) and (value > 0 or (zero and value == 0)):
        return float(value)
    meaning = "the cost of one booking, 0 or more" if zero else "a factor above 0, such as 1.05 for a rise of 5%"
    raise InputError(f'The option "{name}" is {value!r}. Give {meaning}.')


def _cost(cost: float | str, rows: pd.DataFrame) -> Floats:
    return rows[cost].to_numpy(float) if isinstance(cost, str) else np.full(len(rows), cost)


def _prediction(cost: float | str, demand: Demand, rows: pd.DataFrame) -> dict[str, Floats]:
    price, costs = rows["price"].to_numpy(float), _cost(cost, rows)
    shares, best = demand.shares(price), demand.best_price(costs)
    bookings, at_best = demand.bookings(price), demand.bookings(best)
    return {
        "expected_bookings": bookings,
        "elasticity": shares @ demand.slopes * price,
        "margin": (price - costs) * bookings,
        "best_price": best,
        "best_bookings": at_best,
        "best_margin": (best - costs) * at_best,
    } | {f"share_{k}": share for k, share in enumerate(shares.T, 1)}


def _change(factor: float, demand: Demand, rows: pd.DataFrame) -> dict[str, Floats]:
    price = rows["price"].to_numpy(float)
    before, after = demand.bookings(price), demand.bookings(factor * price)
    return {
        "new_price": factor * price,
        "expected_bookings": before,
        "new_bookings": after,
        "revenue": price * before,
        "new_revenue": factor * price * after,
    }


def _answer(
    job: DemandJob,
    saved: Mapping[str, Saved],
    rows: pd.DataFrame,
    work: Callable[[Demand, pd.DataFrame], dict[str, Floats]],
) -> pd.DataFrame:
    """The columns read and the answers, in the order of the input. `note` says where the fit had no such rows."""
    rows, formulas, parts = rows.sort_values([FILE, LINE], ignore_index=True), Formulas.of(job.spec), []
    try:
        check_values(job.spec, rows, observed=False)
        next(iter(saved.values())).encoding.controls.features(rows)
    except BadValueError as error:
        raise InputError(f"{place(rows, error.row)}: {error}") from None
    for group, part in groups(job.spec.by, rows).items():
        if group not in saved:
            parts.append(pd.DataFrame({"note": UNSEEN_GROUP}, part.index))
            continue
        cells = Cells.of(formulas.cell_columns, part)
        answers = pd.DataFrame(work(Demand.of(job, saved[group], cells), part), part.index)
        parts.append(answers.assign(note=_notes(saved[group], part, answers.get("new_price", part["price"]))))
    answered = pd.concat(parts)
    read = rows.set_axis(set_apart(rows.columns, [*answered.columns, *PLACE_LABELS.values()]), axis=1)
    read = read.rename(columns=PLACE_LABELS)
    return read.join(answered.drop(columns="note")).assign(note=answered["note"])


def _notes(saved: Saved, rows: pd.DataFrame, price: pd.Series) -> Floats:
    encoding, controls = saved.encoding, saved.encoding.controls
    low, high = [spline.low for spline in controls.splines], [spline.high for spline in controls.splines]
    arguments = controls.arguments.matrix(rows)
    faults = {
        "unseen level": np.isnan(controls.design.matrix(rows)).any(axis=1),
        "price beyond those seen": ~price.between(encoding.lowest_price, encoding.highest_price).to_numpy(),
        "beyond a spline's range": ((arguments < low) | (arguments > high)).any(axis=1),
    }
    return np.select(list(faults.values()), list(faults), "")
