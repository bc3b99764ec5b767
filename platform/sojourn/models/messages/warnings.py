"""The warnings about a finished fit. Those about its input are in `inputs`, `encoding` and `evaluate.targeting`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sojourn.modelling.convergence import name_rows
from sojourn.models.messages.data.timeline import EARLIER_PURCHASE, ENGAGEMENT
from sojourn.models.messages.encoding.memory import Memory
from sojourn.models.messages.estimation.dispersion import FamilyComparison
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.models.messages.inputs.tables import is_timed, time_column
from sojourn.schemas.errors import quoted
from sojourn.schemas.messages import MessagesSpec
from sojourn.schemas.tables import Kinds
from sojourn.statistics.arrays import Integers
from sojourn.statistics.diagnostics import R_HAT_LIMIT

MAX_PLAUSIBLE_EFFECT = 5.0  # a change in log odds, for a flag or for two standard deviations
MIN_NU = 0.01  # as ν falls to 0, a count becomes geometric, which is its most dispersed form
MIN_FAMILY_GAIN = 0.05  # the log likelihood for each customer by which the other family is clearly better


def fit_warnings(
    spec: MessagesSpec, kinds: Kinds, fitted: Fitted, depth_counts: Integers, estimates: pd.DataFrame
) -> list[str]:
    """The warnings about the estimates. `depth_counts` has the fitted sends by segment and by stages passed."""
    segments = estimates.loc[estimates["parameter"] == "segment_share", "group"].astype(int).tolist()
    return [
        *_stage_warnings(fitted, segments, depth_counts),
        *_size_warnings(spec, len(segments)),
        *_timing_warnings(spec, kinds, fitted.memory),
        *_decay_warnings(spec, estimates),
        *_mixing_warnings(estimates),
    ]


def count_family_warnings(comparison: FamilyComparison, dispersion: dict[str, float]) -> list[str]:
    """A warning if the counts in the history do not suit their family. `dispersion` has each free ν."""
    if long_tailed := [name for name, nu in dispersion.items() if nu < MIN_NU]:
        return [
            f"spec.history: {quoted(long_tailed)} has a longer tail than a Conway-Maxwell-Poisson count can have, so "
            'its largest values sway the segments. Consider giving its log1p as a "normal" column.'
        ]
    if dispersion or not comparison:
        return []
    gain = comparison["fitted"]["com_poisson"] - comparison["fitted"]["poisson"]
    if gain < MIN_FAMILY_GAIN:
        return []
    return [
        f'The counts in spec.history are not Poisson: "com_poisson" raises the log likelihood by {gain:.2f} for each '
        f"customer, and puts {comparison['fitted']['moved']:.0%} of them in another segment. Consider using it."
    ]


def _stage_warnings(fitted: Fitted, segments: list[int], depth_counts: Integers) -> Iterator[str]:
    """Warn of segments in which no send passes a stage, and of effects so large that they point to separation."""
    terms = fitted.encoding.terms(fitted.memory)
    for number, stage in enumerate(fitted.encoding.stages):
        passed = depth_counts[:, number + 1 :].sum(axis=1)
        if unresponsive := [str(segment) for segment in segments if not passed[segment - 1]]:
            yield (
                f'No send reached "{stage}" in segment {quoted(unresponsive, 8)}. There, the effects at that stage '
                "come mostly from the other segments, and their intervals are wide."
            )
        slopes = zip(terms[1:], np.abs(fitted.effects.common[number, 1:]), strict=True)
        if separating := [term for term, size in slopes if size > MAX_PLAUSIBLE_EFFECT]:
            yield (
                f'At the stage "{stage}" the outcome is all but decided by {quoted(separating, 5)}. Under such '
                "separation the prior limits the estimates. Check that these terms are known before the send."
            )


def _size_warnings(spec: MessagesSpec, segments: int) -> Iterator[str]:
    if segments < spec.sizes[0]:
        yield f"The customers' histories give only {segments} distinct segments, fewer than spec.segments asks for."
    if len(spec.sizes) > 1 and segments == spec.sizes[-1]:
        yield f"The largest size on the path, {segments}, predicts best. Add a larger one to spec.segments."


def _timing_warnings(spec: MessagesSpec, kinds: Kinds, memory: Memory) -> Iterator[str]:
    stage_of = {ENGAGEMENT: spec.stages[0], EARLIER_PURCHASE: spec.stages[-1]}
    stages = dict.fromkeys(stage_of[term.name] for term in memory if term.name in stage_of)
    if lacking := [time_column(stage) for stage in stages if not is_timed(spec, stage, kinds["sends"])]:
        yield (
            f"input.sends has no {quoted(lacking)}, so a response counts as known from the moment of its send. If many "
            "come after the next send, the holdout scores are too good: add the times."
        )


def _decay_warnings(spec: MessagesSpec, estimates: pd.DataFrame) -> Iterator[str]:
    for row in estimates[estimates["parameter"] == "decay"].to_dict("records"):
        rates = getattr(spec.decay, row["term"])
        if len(rates) > 1 and row["lower"] > rates[-2]:
            yield f"The best of spec.decay.{row['term']} is its highest rate, {rates[-1]:g}. Add higher ones."


def _mixing_warnings(estimates: pd.DataFrame) -> Iterator[str]:
    rows = estimates[(estimates["parameter"] == "segment_effect") & (estimates["r_hat"] > R_HAT_LIMIT)]
    if len(rows):
        yield (
            f"R-hat is up to {rows['r_hat'].max():.2f} for {name_rows(rows)}. Raise fit.draws if you need "
            "those precisely."
        )
