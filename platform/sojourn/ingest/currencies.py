"""Detect amounts of money in several currencies, which a model would take for differences in price."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.numbers import CURRENCY_CODES, currencies_of, is_numeric
from sojourn.ingest.values.text import as_text, without_gaps

USD = "USD"
UNSTATED = "no stated currency"
_MONEY = re.compile(r"(?i)price|fare|cost|revenue|amount")
_CONVERTED = re.compile(rf"(?i)(?<![a-z])(?:{CURRENCY_CODES}|base)(?![a-z])")
_PLAIN = b"0123456789.,+-eE "
_MAX_NAMED = 5


def is_money(name: str, header: str) -> bool:
    """Whether a column of numbers holds amounts in each row's own currency, to judge by its names."""
    return bool(_MONEY.search(f"{name} {header}") and not _CONVERTED.search(header))


def currencies(plan: Plan, chunk: Chunk, amounts: pa.Array) -> pa.Array | None:
    """Each row's currency, from a column of them or else from the signs beside the amounts. None if none is given."""
    if chunk.find(headers := plan.auxiliary_headers("currency")):
        return pc.utf8_upper(without_gaps(chunk.text(headers)))
    if is_numeric(amounts.type):
        return None
    text = amounts if pa.types.is_string(amounts.type) else as_text(amounts)
    data = text.buffers()[2]
    has_only_digits = not data or not data.to_pybytes().translate(None, _PLAIN)
    return None if has_only_digits else currencies_of(text)


def count_currencies(names: pa.Array) -> Counter[str]:
    """How many rows each currency has."""
    return Counter({one["values"]: one["counts"] for one in pc.value_counts(names.drop_null()).to_pylist()})


def currency_warnings(plan: Plan, counts: Mapping[str, Counter[str]], in_usd: bool) -> Iterator[str]:
    """Warnings about columns that mix currencies. `counts` has the rows of each currency, by column."""
    for column, rows in counts.items():
        if len(rows) > 1:
            named = ", ".join(f"{name} ({count:,} rows)" for name, count in rows.most_common(_MAX_NAMED))
            why = "Some rows have no price in dollars, so column" if in_usd else "Column"
            yield (
                f'{why} "{column}" of {plan.name} mixes {len(rows)} currencies: {named}. The amounts are used as '
                "they stand, which spoils their estimates. Convert them, or fit each currency apart."
            )
    if in_usd:
        yield f"The prices of {plan.name} are in several currencies, so those in US dollars are used."
