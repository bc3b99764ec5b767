"""What customers' finished journeys say about their lasting preferences, one journey after another."""

from bisect import bisect_left
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from sojourn.models.journey.log import Log, Mask
from sojourn.models.journey.pack import pack
from sojourn.models.journey.prediction.updating import Effects, Prior, own_generator, systematic
from sojourn.statistics.arrays import Floats

TABLE = "memory"
SUMMARIES = "memory_summaries"  # the same columns, for the customers of a large log whom only the sampler has seen
DRAWS = 8  # of β, kept for each journey that `learn` sees


def as_table(customers: Any, times: Any, beliefs: list[bytes]) -> pd.DataFrame:
    columns = pd.array(customers, "str"), np.array(times, np.int64), pd.array(beliefs, "binary[pyarrow]")
    return pd.DataFrame(dict(zip(("customer", "over", "belief"), columns, strict=True)))


@dataclass
class Memory:
    """For each customer, the times at which a journey was known to be over, and the belief about μ from then on."""

    prior: Prior
    seed: int
    gap: timedelta
    times: dict[str, list[int]] = field(default_factory=dict)
    beliefs: dict[str, list[bytes]] = field(default_factory=dict)  # float32: the mean, then the root's lower triangle

    @property
    def is_used(self) -> bool:
        encoding = self.prior.snapshot.encoding
        return encoding.spec.customer_effects and "past" not in encoding.withheld

    def before(self, customer: str, time: int) -> Effects:
        if not (self.is_used and (known := bisect_left(self.times.get(customer, []), time))):
            return self.prior.stranger
        values, size = np.frombuffer(self.beliefs[customer][known - 1], "<f4"), len(self.prior.stranger.mean)
        root = np.zeros((size, size))
        root[np.tri(size, dtype=bool)] = values[size:]
        return Effects(values[:size].astype(float), root)

    def learn(self, log: Log) -> Floats:
        """Take in finished journeys. Returns draws of their β, of shape (journeys, `DRAWS`, β)."""
        return self._update(log, noting=self.is_used)

    def draws_after(self, log: Log) -> Floats:
        """The same draws, with nothing taken in."""
        return self._update(log, noting=False)

    def catch_up(self, log: Log, focal: Mask) -> None:
        """Take in the new journeys that were over before a `focal` one of the same customer began."""
        if not self.is_used or log.journeys < 2:
            return
        over, customer = log.over(self.gap), log.customer[log.first_rows]
        latest = np.full(customer.max() + 1, np.iinfo(np.int64).min)
        np.maximum.at(latest, customer[focal], log.began[focal])
        needed = np.flatnonzero(over < latest[customer])
        names, wanted = log.names, np.zeros(log.journeys, bool)
        wanted[needed] = [over[j] > self.times.get(names[j], [over[j] - 1])[-1] for j in needed]
        self.learn(log.only(wanted))

    def table(self) -> pd.DataFrame:
        return as_table(
            [customer for customer, times in self.times.items() for _ in times],
            [time for times in self.times.values() for time in times],
            [one for own in self.beliefs.values() for one in own],
        )

    def recall(self, table: pd.DataFrame) -> None:
        """Take in rows of a stored `table`."""
        for customer, time, belief in sorted(zip(*(table[name].tolist() for name in table), strict=True)):
            self._note(customer, time, belief)

    def _note(self, customer: str, time: int, belief: bytes) -> None:
        self.times.setdefault(customer, []).append(time)
        self.beliefs.setdefault(customer, []).append(belief)

    def _update(self, log: Log, noting: bool) -> Floats:
        encoding, lower = self.prior.snapshot.encoding, np.tri(len(self.prior.stranger.mean), dtype=bool)
        draws = np.zeros((log.journeys, DRAWS, len(lower)), np.float32)
        if not log.journeys:
            return draws
        shard = pack(encoding, log, encoding.browse(log), np.zeros(log.journeys, bool))
        over, names, began = log.over(self.gap).tolist(), log.names, log.began.tolist()
        for j in np.argsort(over, kind="stable").tolist():
            before = self.before(names[j], over[j] + 1 if noting else began[j])
            rng = own_generator(self.seed, names[j], began[j])
            particles = self.prior.update(shard, j, before, rng)
            draws[j] = particles.coefficients[:-1, systematic(particles.weights, DRAWS, rng)].T
            if noting:
                mean, root = particles.belief(before)
                self._note(names[j], over[j], np.append(mean, root[lower]).astype("<f4").tobytes())
        return draws
