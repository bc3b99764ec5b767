"""What a reader of a finished fit should be told."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sojourn.modelling.convergence import name_rows
from sojourn.models.messages.campaign import Integers
from sojourn.models.messages.fitted import Fitted
from sojourn.models.messages.inputs import is_timed, time_column
from sojourn.models.messages.memory import EARLIER_PURCHASE, ENGAGEMENT
from sojourn.schemas.errors import quoted
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.tables import Kinds
from sojourn.statistics.diagnostics import R_HAT_LIMIT

HUGE = 5.0  # a change in log odds, for a flag or for two standard deviations


def of_fit(
    job: MessagesJob, kinds: Kinds, fitted: Fitted, depths: Integers, estimates: pd.DataFrame, held_out: int
) -> Iterator[str]:
    """`depths` counts the fitted sends by segment and by the number of stages passed."""
    spec, terms = job.spec, fitted.encoding.terms(fitted.memory)
    segments = estimates.loc[estimates["parameter"] == "segment_share", "group"].astype(int).to_numpy()
    for number, stage in enumerate(spec.stages):
        if barren := [str(segment) for segment in segments if not depths[segment - 1, number + 1 :].any()]:
            yield (
                f'No send reached "{stage}" in segment {quoted(barren, 8)}. There, the effects at that stage come '
                "mostly from the other segments, and their intervals are wide."
            )
        if huge := [terms[i] for i in 1 + np.flatnonzero(np.abs(fitted.effects.common[number, 1:]) > HUGE)]:
            yield (
                f'At the stage "{stage}" the outcome is all but decided by {quoted(huge, 5)}. Under such separation '
                "the prior limits the estimates. Check that these terms are known before the send."
            )
    if len(segments) < spec.sizes[0]:
        yield (
            f"The customers' histories give only {len(segments)} distinct segments, fewer than spec.segments asks for."
        )
    if len(spec.sizes) > 1 and len(segments) == spec.sizes[-1]:
        yield f"The largest size on the path, {len(segments)}, predicts best. Add a larger one to spec.segments."

    remembered = {trace.name for trace in fitted.memory}
    timed = {ENGAGEMENT: spec.stages[0], EARLIER_PURCHASE: spec.stages[-1]}
    if untimed := [
        time_column(stage)
        for name, stage in timed.items()
        if name in remembered and not is_timed(spec, stage, kinds["sends"])
    ]:
        yield (
            f"input.sends has no {quoted(untimed)}, so a response counts as known from the moment of its send. If many "
            "come after the next send, the holdout scores are too good: add the times."
        )
    for row in estimates[estimates["parameter"] == "decay"].to_dict("records"):
        rates = getattr(spec.decay, row["term"])
        if len(rates) > 1 and row["lower"] > rates[-2]:
            yield f"The best of spec.decay.{row['term']} is its highest rate, {rates[-1]:g}. Add higher ones."
    unsettled = estimates[(estimates["parameter"] == "segment_effect") & (estimates["r_hat"] > R_HAT_LIMIT)]
    if len(unsettled):
        yield (
            f"R-hat is up to {unsettled['r_hat'].max():.2f} for {name_rows(unsettled)}. Raise fit.draws if you need "
            "those precisely."
        )
    if job.holdout.fraction and not held_out:
        yield "No send belongs to a held-out customer, so nothing is scored. Raise holdout.fraction."
