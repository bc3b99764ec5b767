"""What each draw predicts for a batch of new visitors. The chains are judged by whether they agree on it.

Probit coefficients trade off against Σ and one another along ridges that chains cross slowly, and states have no
fixed labels. These predictions depend on neither.
"""

from functools import partial

import numpy as np

from sojourn.kernels.lanes import WIDTH
from sojourn.modelling.shards import Shards
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.forecasting import WHOLE_VISIT, Asked, Forecaster, each_draw, spread_positions
from sojourn.models.paths.visits import Visits
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.streams import hash_uniform

DRAWS = 400  # over all chains
FEWEST, MOST = 100, 2000  # first views, each of which is played out WIDTH times


class Arrivals:
    """The batch lands where a sample of the customers did. It has twice as many visitors as the fit, within limits."""

    def __init__(self, encoding: Encoding, fitted: Shards[Visits], customers: int) -> None:
        self._encoding, self._fitted = encoding, fitted
        self._share = float(np.clip(2 * customers / WIDTH, FEWEST, MOST)) / customers
        self._latest: tuple[bytes, Floats] = (b"", np.empty(0))

    @property
    def terms(self) -> list[str]:
        names = ["views", "bounce", *(["conversion"] if self._encoding.conversion else [])]
        return [*names, *(f"later views of {name}" for name in self._encoding.categories)]

    def predictions(self, draws: Draws) -> Floats:
        """Of shape (chain, some draws, term), for one first visit."""
        chains, length = draws["weights"].shape[:2]
        positions = spread_positions(length, max(DRAWS // chains, 25))
        kept = {name: values[:, positions] for name, values in draws.items()}
        if self._latest[0] != (key := kept["weights"].tobytes()):
            sums, count = self._fitted.total(partial(_summed, self._encoding, self._share, kept))
            self._latest = key, sums.reshape(chains, len(positions), -1) / count
        return self._latest[1]


def _summed(encoding: Encoding, share: float, draws: Draws, visits: Visits) -> tuple[Floats, int]:
    firsts = visits.only(visits.is_first & (hash_uniform(visits.ids, 0, "arrivals") < share)[visits.owner])
    asked, sums = Asked(encoding, firsts, np.full(len(firsts), WHOLE_VISIT)), []
    for key, params in enumerate(each_draw(draws)):
        out = asked.answer([Forecaster.of(encoding, params, key)], WIDTH)
        conversion = [out.conversion] if encoding.conversion else []
        sums.append(
            np.column_stack([1 + out.left.sum(axis=1), out.next[:, -1], *conversion, out.left]).sum(axis=0, dtype=float)
        )
    return np.array(sums), len(firsts)
