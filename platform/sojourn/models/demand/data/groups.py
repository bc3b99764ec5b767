"""The groups of `spec.by`, each of which is fitted on its own. With no `by`, the one group is called ""."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import pandas as pd

from sojourn.modelling.design import level_name
from sojourn.statistics.mapreduce import MapReduce

PartT = TypeVar("PartT")
R = TypeVar("R")


def rows_by_group(by: list[str], rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each combination of the columns `by`, under the group's name."""
    if not by:
        return {"": rows} if len(rows) else {}
    return {", ".join(map(level_name, key)): part for key, part in rows.groupby(by, observed=True)}


def group_names(shard: Mapping[str, object]) -> set[str]:
    """The groups that have rows in this shard."""
    return set(shard)


def group_total(group: str, function: Callable[[PartT], R]) -> MapReduce[Mapping[str, PartT], R]:
    """One step of a computation: the sum of a function over the shards' parts of one group."""
    total: R = yield partial(_on_group, group, function)
    return total


def label(*parts: str | int) -> str:
    """A `group` of estimates.csv, such as "AUS_BOS/2". Empty parts are left out."""
    return "/".join(str(part) for part in parts if part != "")


def about_group(group: str, message: str) -> str:
    """A warning or error, with the group that it concerns."""
    return f'For "{group}" of spec.by: {message}' if group else message


def _on_group(group: str, function: Callable[[PartT], R], shard: Mapping[str, PartT]) -> R | None:
    return function(shard[group]) if group in shard else None
