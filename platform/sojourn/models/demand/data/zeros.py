"""Notice a table that lacks its days with no sales, as an export of sales does.

Whatever their rates, Poisson counts with f₁ ones and f₂ twos are expected to have at least f₁² / 2f₂ zeros (Chao's
bound). So are negative binomial ones, which are a mixture of them. The test therefore needs no fit.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.shards import Partition, Shards
from sojourn.models.demand.data.groups import about_group, rows_by_group
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.schemas.demand import DemandSpec
from sojourn.schemas.errors import quoted
from sojourn.statistics.arrays import Integers

MIN_SHARE = 0.01  # of the rows; fewer missing days do little harm
SHORTFALL = 3.0  # a small capacity can take up to half of the zeros that the bound expects
FALSE_ALARM = 1e-3

# By column and level, the rows with 0, 1, 2 and more bookings. Those of shards add up.
Frequencies = dict[tuple[str, str], Integers]
_ALL_ROWS = ("", "")


def count_frequencies(spec: DemandSpec, rows: pd.DataFrame) -> dict[str, Frequencies]:
    """Each group's frequencies, over all its rows and at each level of the formulas' text columns."""
    columns = [name for name in Formulas.of(spec).controls.columns() if not pd.api.types.is_numeric_dtype(rows[name])]
    found = {}
    for group, part in rows_by_group(spec.by, rows).items():
        counts = np.clip(np.rint(part["bookings"].to_numpy(float)), 0, 3).astype(np.int64)
        frequencies = {_ALL_ROWS: np.bincount(counts, minlength=4)}
        for name in columns:
            codes, levels = pd.factorize(part[name])
            table = np.bincount(4 * codes + counts, minlength=4 * len(levels)).reshape(-1, 4)
            frequencies |= {(name, str(level)): own for level, own in zip(levels, table, strict=True)}
        found[group] = frequencies
    return found


def missing_zero_warnings(by_group: dict[str, Frequencies]) -> dict[str, str]:
    """A warning for each group that lacks days with no sales, in all its rows or at some levels of a column."""
    warnings = {}
    for group, frequencies in sorted(by_group.items()):
        rows = int(frequencies[_ALL_ROWS].sum())
        lacking = sorted(key for key, own in frequencies.items() if _lacks_zeros(own, rows))
        if not lacking:
            continue
        column = lacking[0][0]
        keys = [key for key in lacking if key[0] == column]
        zeros, ones, *_ = by_count = np.sum([frequencies[key] for key in keys], axis=0)
        where = f' where "{column}" is {quoted([level for _, level in keys], 5)}' if column else ""
        warnings[group] = about_group(
            group,
            f"The days with no sales seem to be missing{where}: of {by_count.sum():,} rows, {ones:,} have 1 booking "
            f"and {zeros:,} have none. Without those days customers look less sensitive to price than they are, so no "
            "advice on prices is given. Add a row with 0 bookings, and its price, for each day on sale that sold none.",
        )
    return warnings


def groups_without_zeros(spec: DemandSpec, shards: Shards[Partition]) -> set[str]:
    """The groups that `missing_zero_warnings` names."""
    return set(missing_zero_warnings(shards.total(partial(_shard_frequencies, spec))))


def _shard_frequencies(spec: DemandSpec, shard: Partition) -> dict[str, Frequencies]:
    return count_frequencies(spec, shard["bookings"])


def _lacks_zeros(frequencies: Integers, all_rows: int) -> bool:
    zeros, ones, twos, _ = frequencies.tolist()
    if zeros and not twos:  # a single seat or room, which is sold or not
        return False
    expected = min(ones**2 / (2 * (twos + 1)), ones)
    return bool(expected > MIN_SHARE * all_rows and special.pdtr(zeros, expected / SHORTFALL) < FALSE_ALARM)
