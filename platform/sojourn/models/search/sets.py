"""Which sets of firms consumers search: the means over sets, by whichever method suits."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sojourn.kernels.search.enumeration import enumerate_sets
from sojourn.kernels.search.layout import Firms, Means, Pairs
from sojourn.kernels.search.quadrature import integrate
from sojourn.kernels.search.simulator import simulate_sets
from sojourn.models.search.draws import shifted_sobol, shifts_of, tickets_of
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import Method
from sojourn.statistics.arrays import Floats

MAX_ENUMERATED = 20  # firms
LARGEST_INTEGRATED = 0.995  # weight; the series have 1 / (1 − weight) terms, and beyond this they overflow


def power_of(weight: float) -> float:
    """a = w / (1 − w)."""
    return weight / (1 - weight)


@dataclass(frozen=True)
class Summation:
    """A way to sum over the sets."""

    method: Method = "exact"
    draws: int = 529
    bandwidth: float = 0.001
    seed: int = 0

    def means(self, firms: Firms, power: float, nonempty: bool = False) -> Means:
        return self._run(firms, power, nonempty, 0)[0]

    def pairs(self, value: Floats, cost: Floats, power: float, nonempty: bool = False) -> tuple[Means, Pairs]:
        """For arrays of the shape (consumers, firms), which the means of each firm then have too."""
        consumers, count = value.shape
        firms = Firms(np.arange(consumers + 1) * count, value.ravel(), cost.ravel())
        means, pairs = self._run(firms, power, nonempty, consumers)
        return Means(*means[:2], means.searched.reshape(-1, count), means.bought.reshape(-1, count)), pairs

    def normaliser(self, firms: Firms, power: float, nonempty: bool, is_fixed: bool) -> Means:
        """What a likelihood needs. At a fixed weight of 0 or ½, that has a closed form."""
        if is_fixed and power in (0, 1) and self.method in ("exact", "closed_form"):
            return _closed_form(firms, power, nonempty)
        return self.means(firms, power, nonempty)

    def _run(self, firms: Firms, power: float, nonempty: bool, paired: int) -> tuple[Means, Pairs]:
        consumers, most = len(firms.offsets) - 1, int(np.diff(firms.offsets).max(initial=0))
        means = Means(*np.zeros((2, consumers)), *np.zeros((2, len(firms.value))))
        shares, with_value = np.zeros((2, paired, most))
        with_bought, with_searched = np.zeros((2, paired, most, most))
        pairs, power = Pairs(shares, with_bought, with_searched, with_value), float(power)
        if self.method == "simulation":
            simulate_sets(firms, power, nonempty, _uniforms(most, self.draws, self.seed), self.bandwidth, means, pairs)
        elif self._enumerates(most, power):
            enumerate_sets(firms, power, nonempty, means, pairs)
        else:
            integrate(firms, power, float(special.digamma(math.floor(power) + 2 - power)), nonempty, means, pairs)
        return means, pairs

    def _enumerates(self, firms: int, power: float) -> bool:
        too_heavy = power > power_of(LARGEST_INTEGRATED)
        if self.method == "enumeration" or (too_heavy and self.method != "quadrature" and firms <= MAX_ENUMERATED):
            if firms > MAX_ENUMERATED:
                raise InputError(f'{firms} firms have too many sets to enumerate. Set spec.method to "exact".')
            return True
        if too_heavy:
            raise InputError(f"With {firms} firms, spec.weight can be at most {LARGEST_INTEGRATED}. Lower it.")
        return self.method != "quadrature" and firms <= MAX_ENUMERATED and 2**firms < _break_even(firms, power)


def _break_even(firms: int, power: float) -> float:
    """How many sets can be enumerated in the time that the quadrature takes; a fit to measured times."""
    return 40 + firms * (5 + (power + 3) ** 2 / 5.5)


def _closed_form(firms: Firms, power: float, nonempty: bool) -> Means:
    """`log_value` has none and is NaN. Neither has `bought` at a = 0, where a likelihood multiplies it by zero."""
    starts, counts = firms.offsets[:-1], np.diff(firms.offsets)
    chance = special.expit(-firms.cost)
    log_none = np.add.reduceat(special.log_expit(firms.cost), starts)
    worth = np.exp(firms.value) if power else np.zeros(len(chance))
    expected = np.add.reduceat(chance * worth, starts)
    mean = expected + (-np.expm1(log_none) if nonempty else 1.0)
    share = chance / np.repeat(mean, counts)
    searched = share * (1 + np.repeat(expected, counts) + (1 - chance) * worth)
    return Means(np.log(mean) - log_none, np.full(len(mean), np.nan), searched, share * worth)


@functools.lru_cache(maxsize=16)
def _uniforms(firms: int, draws: int, seed: int) -> Floats:
    """Of the shape (firms, draws). A firm's row does not depend on how many firms there are."""
    return np.ascontiguousarray(shifted_sobol(shifts_of(tickets_of(["sets"], seed), max(firms, 1)), draws).T)
