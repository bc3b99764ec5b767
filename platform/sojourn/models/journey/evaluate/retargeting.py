"""The simulated click-through of one ad, by how its product is picked (Appendix J).

Nobody is shown an ad. The clicks come from the model itself, with preferences inferred from each whole journey.
"""

import numpy as np
from scipy import special

from sojourn.modelling.holdout import Scores
from sojourn.models.journey.data.log import CLICK, Log
from sojourn.models.journey.data.partial import after_steps
from sojourn.models.journey.predict.candidates import CLICKS_SINCE_CLICKED
from sojourn.models.journey.predict.forecast import Forecaster
from sojourn.models.journey.predict.history import CustomerHistory
from sojourn.statistics.arrays import Floats

AD_STEP = 2
MIN_CLICKS = 2
MEAN_CLICK_THROUGH = 0.02  # of a product picked at random; this fixes the ad's intercept
NOISES = np.array([1.0, 1.25, 1.5])
INTERCEPTS = np.linspace(-10, 2, 49)
POLICIES = ("random", "most_popular", "last_clicked", "model")


def simulate_ads(forecaster: Forecaster, popular: Floats, history: CustomerHistory, log: Log) -> tuple[int, Floats]:
    """The number of journeys that get an ad, and their summed click-through by (policy, noise, intercept).

    `popular` is the mean taste for the attributes, from purchases alone. `history` must already hold the log's past.
    """
    log = log.only(np.bincount(log.journey[log.event == CLICK], minlength=log.journeys) >= MIN_CLICKS)
    truth = history.draws_after(log)[..., len(forecaster.encoding.intercepts) :]
    sums = np.zeros((len(POLICIES), len(NOISES), len(INTERCEPTS)))
    for span, batch in after_steps(log, forecaster.encoding.spec, AD_STEP, finished=True).batches():
        forecast = forecaster.forecast(batch, history)
        seen = forecast.seen
        since_click = forecast.seen.history[:, CLICKS_SINCE_CLICKED]
        scores = [seen.x @ popular, np.where(since_click == 0, np.inf, seen.x @ popular), forecast.utility]
        shares: list[Floats] = [1 / np.diff(seen.offsets)[seen.journey]]
        shares += [np.bincount(seen.best(score), minlength=len(seen.rows)) for score in scores]
        utility = np.einsum("pda,pa->pd", truth[span][seen.journey], seen.x)
        for number, noise in enumerate(NOISES):
            clicks = np.column_stack([special.ndtr((utility + one) / noise).mean(axis=1) for one in INTERCEPTS])
            sums[:, number] += np.array(shares) @ clicks
    return log.journeys, sums


def retargeting_scores(journeys: int, sums: Floats) -> Scores:
    """For each noise, each policy's click-through at the intercept that gives a random product its usual rate."""
    rates = {}
    for noise, logs in zip(NOISES, np.log(sums.swapaxes(0, 1) / max(journeys, 1) + 1e-300), strict=True):
        found = (float(np.exp(np.interp(np.log(MEAN_CLICK_THROUGH), logs[0], own))) for own in logs)
        rates[f"{noise:g}"] = dict(zip(POLICIES, found, strict=True))
    return {"simulated": True, "journeys": journeys, "click_through": rates if journeys else {}}
