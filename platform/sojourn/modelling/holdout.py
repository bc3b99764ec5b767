"""The holdout: who is in it, what becomes of an empty one, and its entry in summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.summary import Sizes
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Flags
from sojourn.statistics.intervals import TAILS
from sojourn.statistics.metrics import Replicated
from sojourn.statistics.streams import Identifiers, hash_uniform

MODEL = "model"  # the fitted model's own name among the baselines
DIFFERENCES = "minus_model"

Metrics = dict[str, Replicated]  # by the metric's name
# As in summary.json: each metric's value, or None where it is undefined, `intervals`, and whatever a model adds.
Scores = dict[str, Any]
Holdout = dict[str, Scores]  # of the model and of each baseline; empty if nothing was scored


def is_held_out(ids: Identifiers, fraction: float, seed: int) -> Flags:
    """Whether each customer, or flight, belongs to the holdout. That holds in every shard and on every night."""
    if not fraction:
        return np.zeros(len(ids), bool)
    return hash_uniform(ids, seed, "holdout") < fraction


def check_split(fraction: float, sizes: Sizes) -> list[str]:
    """Refuse a holdout that leaves nothing to fit. An empty holdout is a warning, and the fit goes on."""
    if sizes.held_out and not sizes.fitted:
        raise InputError(
            f"holdout.fraction: all {sizes.held_out:,} {sizes.unit} fell into the holdout, and none is left to fit. "
            "Lower it, or give more data."
        )
    if fraction and not sizes.held_out:
        return [f"No {sizes.unit} fell into the holdout, so nothing was scored. Raise holdout.fraction."]
    return []


def summarise(metrics: Mapping[str, Metrics], observations: int) -> Holdout:
    """The summary's `holdout`, from the metrics of `MODEL` and of each baseline on the same `observations`.

    Each should have a `log_loss`. A baseline also gets its paired differences from the model, which are known better
    than either score.
    """
    holdout = {name: with_intervals(own) | {"observations": observations} for name, own in metrics.items()}
    for name, own in metrics.items():
        if name != MODEL:
            compared = [metric for metric in own if metric in metrics[MODEL] and "observed_rate" not in metric]
            differences = {metric: own[metric] - metrics[MODEL][metric] for metric in compared}
            holdout[name][DIFFERENCES] = with_intervals(differences)
    return holdout


def with_intervals(metrics: Mapping[str, Replicated]) -> Scores:
    """Each metric's value, or None where it is undefined, and under `intervals` the 95% bootstrap intervals."""
    known = {name: values for name, values in metrics.items() if np.isfinite(values[0])}
    scores: Scores = {name: float(known[name][0]) if name in known else None for name in metrics}
    scores["intervals"] = {name: np.nanquantile(values[1:], TAILS).tolist() for name, values in known.items()}
    return scores


def no_losses() -> pd.DataFrame:
    """The validation losses of a shard that has no new held-out row. See `Model.losses`."""
    return pd.DataFrame(columns=["unit", "loss"])
