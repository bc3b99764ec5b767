"""The posterior of each customer's effects μ, updated by one finished journey after another."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import pandas as pd

from sojourn.models.journey.data.log import Log
from sojourn.models.journey.data.shard import pack
from sojourn.models.journey.predict.particles import JourneyPrior, NormalEffects, journey_generator
from sojourn.models.journey.predict.smc import systematic_resample
from sojourn.statistics.arrays import Array, Flags, Floats, Integers

HISTORY_DRAWS = 8  # of β, kept for each journey that `CustomerHistory.learn` sees


def history_table(
    customers: Sequence[str] | Array, times: Sequence[int] | Integers, effects: list[bytes]
) -> pd.DataFrame:
    """Entries of a `CustomerHistory` as the rows of a stored table, whose column names are part of the format."""
    return pd.DataFrame(
        {
            "customer": pd.array(np.asarray(customers, object), "str"),
            "over": np.array(times, np.int64),
            "belief": pd.array(effects, "binary[pyarrow]"),
        }
    )


@dataclass
class CustomerHistory:
    """For each customer, the times at which a journey finished, and the normal posterior of μ from each on."""

    prior: JourneyPrior
    seed: int
    gap: timedelta
    times: dict[str, list[int]] = field(default_factory=dict)
    effects: dict[str, list[bytes]] = field(default_factory=dict)  # float32: the mean, then the root's lower triangle

    @property
    def is_used(self) -> bool:
        """Whether forecasts use past journeys at all."""
        encoding = self.prior.posterior.encoding
        return encoding.spec.customer_effects and "past" not in encoding.withheld

    def before(self, customer: str, time: int) -> NormalEffects:
        """The posterior of a customer's μ, given the journeys that finished before `time`."""
        known = bisect_left(self.times.get(customer, []), time)
        if not (self.is_used and known):
            return self.prior.new_customer
        values = np.frombuffer(self.effects[customer][known - 1], "<f4")
        size = len(self.prior.new_customer.mean)
        root = np.zeros((size, size))
        root[np.tri(size, dtype=bool)] = values[size:]
        return NormalEffects(values[:size].astype(float), root)

    def learn(self, log: Log) -> Floats:
        """Add finished journeys to the history. Returns draws of their β, of shape (journeys, `HISTORY_DRAWS`, β)."""
        return self._update(log, record=self.is_used)

    def draws_after(self, log: Log) -> Floats:
        """The draws that `learn` would return, with the history left as it is."""
        return self._update(log, record=False)

    def catch_up(self, log: Log, focal: Flags) -> None:
        """Add the journeys that the history lacks and that finished before a `focal` one of their customer began."""
        if not self.is_used or log.journeys < 2:
            return
        finished_at = log.finished_at(self.gap)
        customer = log.customer[log.first_rows]
        latest = np.full(customer.max() + 1, np.iinfo(np.int64).min)
        np.maximum.at(latest, customer[focal], log.began[focal])
        customers = log.customer_ids
        wanted = np.zeros(log.journeys, bool)
        for j in np.flatnonzero(finished_at < latest[customer]):
            known = self.times.get(customers[j])
            wanted[j] = not known or finished_at[j] > known[-1]
        self.learn(log.only(wanted))

    def table(self) -> pd.DataFrame:
        """The history as a table to be stored."""
        return history_table(
            [customer for customer, times in self.times.items() for _ in times],
            [time for times in self.times.values() for time in times],
            [one for own in self.effects.values() for one in own],
        )

    def load_rows(self, table: pd.DataFrame) -> None:
        """Add rows of a stored table."""
        rows = zip(table["customer"].tolist(), table["over"].tolist(), table["belief"].tolist(), strict=True)
        for customer, time, packed in sorted(rows):
            self._append(customer, time, packed)

    def _append(self, customer: str, time: int, packed: bytes) -> None:
        self.times.setdefault(customer, []).append(time)
        self.effects.setdefault(customer, []).append(packed)

    def _update(self, log: Log, record: bool) -> Floats:
        encoding = self.prior.posterior.encoding
        lower = np.tri(len(self.prior.new_customer.mean), dtype=bool)
        draws = np.zeros((log.journeys, HISTORY_DRAWS, len(lower)), np.float32)
        if not log.journeys:
            return draws
        shard = pack(encoding, log, encoding.browse(log), np.zeros(log.journeys, bool))
        finished_at = log.finished_at(self.gap).tolist()
        customers = log.customer_ids
        began = log.began.tolist()
        for j in np.argsort(finished_at, kind="stable").tolist():
            before = self.before(customers[j], finished_at[j] + 1 if record else began[j])
            rng = journey_generator(self.seed, customers[j], began[j])
            particles = self.prior.update(shard, j, before, rng)
            draws[j] = particles.coefficients[:-1, systematic_resample(particles.weights, HISTORY_DRAWS, rng)].T
            if record:
                mean, root = particles.normal_effects(before)
                self._append(customers[j], finished_at[j], np.append(mean, root[lower]).astype("<f4").tobytes())
        return draws
