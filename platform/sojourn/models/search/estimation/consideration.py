"""The sum over consideration sets in the denominator of equation (7), and means over those sets.

This chooses among the methods of `sojourn.kernels.search`, whose `layout` defines the arrays and the symbols.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from sojourn.kernels.search.enumeration import enumerate_sets
from sojourn.kernels.search.layout import Firms, PairMeans, SetMeans
from sojourn.kernels.search.quadrature import integrate
from sojourn.kernels.search.simulator import simulate_sets
from sojourn.models.search.data.draws import digital_shifts, hashes_of, shifted_sobol
from sojourn.models.search.encoding.encoding import Encoding, power_of
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import Method
from sojourn.statistics.arrays import Floats

MAX_ENUMERATED_FIRMS = 20
MAX_QUADRATURE_WEIGHT = 0.995  # the series have 1 / (1 − weight) terms, and beyond this they overflow


@dataclass(frozen=True)
class Summation:
    """A way to sum over the sets. By default it is exact; the other fields are for the simulator."""

    method: Method = "exact"
    draws: int = 529
    bandwidth: float = 0.001
    seed: int = 0

    @classmethod
    def of(cls, encoding: Encoding) -> Self:
        """The way that a job asks for."""
        spec = encoding.spec
        return cls(spec.method, spec.simulation_draws, spec.bandwidth, encoding.seed)

    def means(self, firms: Firms, power: float, nonempty: bool = False) -> SetMeans:
        """The log of each consumer's sum over sets, and its first derivatives."""
        means, _ = self._run(firms, power, nonempty, paired_consumers=0)
        return means

    def pairs(self, value: Floats, cost: Floats, power: float, nonempty: bool = False) -> tuple[SetMeans, PairMeans]:
        """The means and the second moments, for consumers who all face the same firms.

        `value` and `cost` have the shape (consumers, firms), which the means of each firm then have too.
        """
        consumers, count = value.shape
        firms = Firms(np.arange(consumers + 1) * count, value.ravel(), cost.ravel())
        means, pairs = self._run(firms, power, nonempty, paired_consumers=consumers)
        means = means._replace(searched=means.searched.reshape(-1, count), bought=means.bought.reshape(-1, count))
        return means, pairs

    def normaliser(self, firms: Firms, power: float, nonempty: bool, is_fixed: bool) -> SetMeans:
        """The `means` as far as a likelihood needs them. At a fixed weight of 0 or ½, they have a closed form."""
        if is_fixed and power in (0, 1) and self.method in ("exact", "closed_form"):
            return _closed_form(firms, power, nonempty)
        return self.means(firms, power, nonempty)

    def _run(self, firms: Firms, power: float, nonempty: bool, paired_consumers: int) -> tuple[SetMeans, PairMeans]:
        power = float(power)
        consumers = len(firms.offsets) - 1
        max_firms = int(np.diff(firms.offsets).max(initial=0))
        means = SetMeans(
            log_total=np.zeros(consumers),
            log_value=np.zeros(consumers),
            searched=np.zeros(len(firms.value)),
            bought=np.zeros(len(firms.value)),
        )
        pairs = PairMeans(
            shares=np.zeros((paired_consumers, max_firms)),
            bought_bought=np.zeros((paired_consumers, max_firms, max_firms)),
            bought_searched=np.zeros((paired_consumers, max_firms, max_firms)),
            bought_value=np.zeros((paired_consumers, max_firms)),
        )
        if self.method == "simulation":
            uniforms = _simulation_draws(max_firms, self.draws, self.seed)
            simulate_sets(firms, power, nonempty, uniforms, self.bandwidth, means, pairs)
        elif self._enumerates(max_firms, power):
            enumerate_sets(firms, power, nonempty, means, pairs)
        else:
            digamma = float(special.digamma(math.floor(power) + 2 - power))
            integrate(firms, power, digamma, nonempty, means, pairs)
        return means, pairs

    def _enumerates(self, firms: int, power: float) -> bool:
        """Whether to use enumeration and not quadrature. A case that neither can take is refused."""
        if self.method == "enumeration":
            if firms > MAX_ENUMERATED_FIRMS:
                raise InputError(f'{firms} firms have too many sets to enumerate. Set spec.method to "exact".')
            return True
        may_enumerate = self.method != "quadrature" and firms <= MAX_ENUMERATED_FIRMS
        if power > power_of(MAX_QUADRATURE_WEIGHT):
            if not may_enumerate:
                raise InputError(f"With {firms} firms, spec.weight can be at most {MAX_QUADRATURE_WEIGHT}. Lower it.")
            return True
        return may_enumerate and 2**firms < _break_even(firms, power)


def _break_even(firms: int, power: float) -> float:
    """How many sets can be enumerated in the time that the quadrature takes; a fit to measured times."""
    return 40 + firms * (5 + (power + 3) ** 2 / 5.5)


def _closed_form(firms: Firms, power: float, nonempty: bool) -> SetMeans:
    """The means at a = 0 (equation 12) or a = 1 (equation 10), where E[X^a] is linear in the firms.

    `log_value` has no closed form and is NaN. Neither has `bought` at a = 0, where a likelihood multiplies it by zero.
    """
    starts = firms.offsets[:-1]
    counts = np.diff(firms.offsets)
    probability = special.expit(-firms.cost)  # that a firm is searched if a = 0
    log_none = np.add.reduceat(special.log_expit(firms.cost), starts)
    exp_value = np.exp(firms.value) if power else np.zeros(len(probability))
    expected_sum = np.add.reduceat(probability * exp_value, starts)
    mean = expected_sum + (-np.expm1(log_none) if nonempty else 1.0)
    ratio = probability / np.repeat(mean, counts)
    return SetMeans(
        log_total=np.log(mean) - log_none,
        log_value=np.full(len(mean), np.nan),
        searched=ratio * (1 + np.repeat(expected_sum, counts) + (1 - probability) * exp_value),
        bought=ratio * exp_value,
    )


@functools.lru_cache(maxsize=16)
def _simulation_draws(firms: int, draws: int, seed: int) -> Floats:
    """Uniform numbers of shape (firms, draws). A firm's row does not depend on how many firms there are."""
    shifts = digital_shifts(hashes_of(["sets"], seed), max(firms, 1))
    return np.ascontiguousarray(shifted_sobol(shifts, draws).T)
