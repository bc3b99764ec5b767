"""What each draw predicts for a batch of new visitors. The chains are judged by whether they agree on it.

Probit coefficients trade off against Σ and one another along ridges that chains cross slowly, and states have no
fixed labels. These predictions depend on neither.
"""

from functools import partial

import numpy as np

from sojourn.kernels.lanes import WIDTH
from sojourn.modelling.shards import Shards
from sojourn.models.paths.data.outcomes import WHOLE_VISIT
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimation.particle_filter import ParticleFilter, PreparedDraw
from sojourn.models.paths.estimation.state import each_draw, thin
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.streams import hash_uniform

DRAWS = 400  # over all chains
MIN_DRAWS_PER_CHAIN = 25
MIN_LANDINGS = 100  # first views, from each of which WIDTH visits are simulated
MAX_LANDINGS = 2000


class NewVisitors:
    """Posterior predictive means for a batch of first visits, which land where a sample of the fitted customers did.

    The batch has twice as many visitors as the fit, within limits.
    """

    def __init__(self, encoding: Encoding, fitted: Shards[Visits], customers: int) -> None:
        self._encoding = encoding
        self._fitted = fitted
        self._share = float(np.clip(2 * customers / WIDTH, MIN_LANDINGS, MAX_LANDINGS)) / customers
        # The same draws are asked about several times in a row, and each answer is a pass over the shards.
        self._cached_key = b""
        self._cached: Floats = np.empty(0)

    @property
    def terms(self) -> list[str]:
        """The names of the predicted quantities."""
        terms = ["views", "bounce"]
        if self._encoding.conversion:
            terms.append("conversion")
        return terms + [f"later views of {name}" for name in self._encoding.categories]

    def predictions(self, draws: Draws) -> Floats:
        """The mean of each quantity over the batch, of shape (chain, some of the draws, term)."""
        chains = len(draws["weights"])
        kept = thin(draws, max(DRAWS // chains, MIN_DRAWS_PER_CHAIN))
        key = kept["weights"].tobytes()
        if key != self._cached_key:
            sums, landings = self._fitted.total(partial(_sum_predictions, self._encoding, self._share, kept))
            self._cached = sums.reshape(*kept["weights"].shape[:2], -1) / landings
            self._cached_key = key
        return self._cached


def _sum_predictions(encoding: Encoding, share: float, draws: Draws, visits: Visits) -> tuple[Floats, int]:
    """Each draw's predictions summed over a shard's sampled landings, of shape (draws, terms); and their number."""
    is_sampled = hash_uniform(visits.ids, 0, "arrivals") < share
    landings = visits.only(visits.is_first & is_sampled[visits.customer])
    particle_filter = ParticleFilter(encoding, landings, np.full(len(landings), WHOLE_VISIT))
    sums = []
    for key, params in enumerate(each_draw(draws)):
        forecasts = particle_filter.forecast([PreparedDraw.of(encoding, params, key)], particles=WIDTH)
        views = 1 + forecasts.views_left.sum(axis=1)
        bounce = forecasts.next[:, -1]
        columns = [views, bounce, forecasts.conversion] if encoding.conversion else [views, bounce]
        sums.append(np.column_stack([*columns, forecasts.views_left]).sum(axis=0, dtype=float))
    return np.array(sums), len(landings)
