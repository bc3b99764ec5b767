"""The simulated click-through of one ad, by how its product is picked (Appendix J).

Nobody is shown an ad. The clicks come from the model itself, with preferences inferred from each whole journey.
"""

from typing import Any

import numpy as np
from scipy import special

from sojourn.models.journey.log import CLICK, Log
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.prediction.horizon import after_steps
from sojourn.models.journey.prediction.memory import Memory
from sojourn.statistics.arrays import Floats

STEPS, MIN_CLICKS = 2, 2
MEAN_CLICK_THROUGH = 0.02  # of a product picked at random; this fixes the ad's intercept
NOISES = np.array([1.0, 1.25, 1.5])
INTERCEPTS = np.linspace(-10, 2, 49)
POLICIES = ("random", "most_popular", "last_clicked", "model")


def simulate_ads(forecaster: Forecaster, popular: Floats, memory: Memory, log: Log) -> tuple[int, Floats]:
    """How many journeys get an ad, and their summed click-through by (policy, noise, intercept).

    `popular` is the mean taste for the attributes, from purchases alone. `memory` must already hold the log's past.
    """
    log = log.only(np.bincount(log.journey[log.event == CLICK], minlength=log.journeys) >= MIN_CLICKS)
    truth = memory.draws_after(log)[..., len(forecaster.encoding.intercepts) :]
    sums = np.zeros((len(POLICIES), len(NOISES), len(INTERCEPTS)))
    for span, batch in after_steps(log, forecaster.encoding.spec, STEPS, finished=True).batches():
        forecast = forecaster.forecast(batch, memory)
        seen, since_click = forecast.seen, forecast.seen.history[:, 3]
        scores = [seen.x @ popular, np.where(since_click == 0, np.inf, seen.x @ popular), forecast.utility]
        shares: list[Floats] = [1 / np.diff(seen.offsets)[seen.journey]]
        shares += [np.bincount(seen.best(score), minlength=len(seen.rows)) for score in scores]
        utility = np.einsum("pda,pa->pd", truth[span][seen.journey], seen.x)
        for number, noise in enumerate(NOISES):
            clicks = np.column_stack([special.ndtr((utility + one) / noise).mean(axis=1) for one in INTERCEPTS])
            sums[:, number] += np.array(shares) @ clicks
    return log.journeys, sums


def entry(journeys: int, sums: Floats) -> dict[str, Any]:
    """For each noise, each policy's click-through at the intercept that gives a random product its usual rate."""
    rates: dict[str, Any] = {}
    for noise, logs in zip(NOISES, np.log(sums.swapaxes(0, 1) / max(journeys, 1) + 1e-300), strict=True):
        found = (float(np.exp(np.interp(np.log(MEAN_CLICK_THROUGH), logs[0], own))) for own in logs)
        rates[f"{noise:g}"] = dict(zip(POLICIES, found, strict=True))
    return {"simulated": True, "journeys": journeys, "click_through": rates if journeys else {}}
