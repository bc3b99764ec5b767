"""Split the input into the rows to fit and those held out, and fix the encoding that the rows call for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, TypeVar

import pandas as pd

from sojourn.modelling.holdout import check_split
from sojourn.modelling.model import Data
from sojourn.modelling.shards import Shards
from sojourn.modelling.summary import Sizes
from sojourn.models.search.encoding.absorption import with_identified_means
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.encoding.fixing import fix_encoding, source_of
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.warnings import about_missing_values, about_purchases, about_terms_left_out
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchJob

R = TypeVar("R")
NO_HOLDOUT_OF_SHARES = (
    "Shares alone have no holdout, so all the data are fitted and nothing is scored. "
    "Remove holdout.fraction, or add [input.options]."
)


class Split(NamedTuple):
    """The input, split into the rows to fit and those held out. Both have all the markets."""

    fitted: Shards[Rows]
    held_out: Shards[Rows]
    counts: dict[str, int]  # of the fitted rows
    sizes: Sizes  # in searches; with shares alone, in products in markets
    warnings: list[str]


@contextmanager
def split_and_encoded(job: SearchJob, data: Data) -> Iterator[tuple[Split, Encoding]]:
    """The split, whose fitted rows are kept on the workers, and the model to fit to them."""
    rows = data.shards.derive(partial(Rows.of, job.spec))
    part = partial(Rows.split, fraction=job.holdout.fraction, seed=job.seed)
    held_out = rows.derive(partial(part, held_out=True))
    source = source_of(job)
    with rows.derive(partial(part, held_out=False)).kept() as fitted:
        counts, lacking, incomplete = fitted.total(_counts)
        all_buy = False
        if source == "markets":
            sizes = Sizes("products in markets", counts["products_in_markets"], 0)
            warnings = [NO_HOLDOUT_OF_SHARES] if job.holdout.fraction else []
        else:
            others = held_out.total(Rows.counts) if job.holdout.fraction else {"searches": 0, "purchases": 0}
            sizes = Sizes("searches", counts["searches"], others["searches"])
            searches = sizes.fitted + sizes.held_out
            all_buy = counts["purchases"] + others["purchases"] == searches
            warnings = about_missing_values(lacking, incomplete, searches + incomplete)
            if not searches:
                raise InputError(
                    " ".join(["No search is left to fit.", *warnings, "See what `sojourn etl` sets aside."])
                )
            warnings += _holdout_warnings(job, sizes) + about_purchases(job.spec, source, all_buy)

        outside_option = job.spec.outside_option
        if outside_option is None:
            outside_option = not (all_buy and source == "options")
        encoding = fix_encoding(job, partial(_table_total, fitted), outside_option)
        encoding = with_identified_means(encoding, fitted)
        yield Split(fitted, held_out, counts, sizes, warnings + about_terms_left_out(encoding)), encoding


def _counts(rows: Rows) -> tuple[dict[str, int], dict[str, int], int]:
    return rows.counts(), rows.lacking, rows.incomplete


def _holdout_warnings(job: SearchJob, sizes: Sizes) -> list[str]:
    try:
        return check_split(job.holdout.fraction, sizes)
    except InputError as error:
        hint = 'The holdout takes whole customers, so leave out the column "customer" if it does not tell people apart.'
        raise InputError(f"{error} {hint}") from None


def _table_total(rows: Shards[Rows], table: str, function: Callable[[pd.DataFrame], R]) -> R:
    return rows.total(partial(_of_table, table, function))


def _of_table(table: str, function: Callable[[pd.DataFrame], R], rows: Rows) -> R:
    return function(rows.tables[table])
