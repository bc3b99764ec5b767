"""How many rows and devices the ids of a log have, in bounded memory, to find those that stand for many people.

Counts are kept for the busiest ids, for those that look like placeholders, and for a random sample of all. The sample
is the ids with the smallest hashes, so it does not depend on how files divide the rows, and its counts are exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sojourn.ingest.values.arrays import mask
from sojourn.ingest.values.hashes import text_hashes

POSSIBLE_PLACEHOLDERS = ("0", "-1", "NA", "na", "0.0", "-1.0")  # each may be somebody's id
MAX_PARTNERS = 100
_SAMPLED, _BUSIEST = 128, 5


@dataclass
class IdCounts:
    """Of the customers or the logins. An id's partners are the logins of a device, or the devices of a login."""

    rows: dict[str, int] = field(default_factory=dict)
    partners: dict[str, list[str]] = field(default_factory=dict)  # up to `MAX_PARTNERS` of each

    @staticmethod
    def of(ids: pa.Array, others: pa.Array | None) -> "IdCounts":
        """`others` has each row's partner."""
        names, counts = pc.value_counts(ids.drop_null()).flatten()
        kept = mask(pc.is_in(names, pa.array(POSSIBLE_PLACEHOLDERS))).copy()
        kept[_least(text_hashes(names), _SAMPLED)] = True
        kept[_least(-counts.to_numpy(), _BUSIEST)] = True
        partners = {}
        if others is not None:
            pairs = pa.table({"id": ids, "other": others}).filter(pc.not_equal(ids, others))
            pairs = pairs.group_by(["id", "other"], use_threads=False).aggregate([])
            paired, numbers = pc.value_counts(pairs["id"]).flatten()
            kept |= mask(pc.is_in(names, paired.take(_least(-numbers.to_numpy(), _BUSIEST))))
            lists = pairs.filter(pc.is_in(pairs["id"], names.filter(kept))).group_by("id", use_threads=False)
            partners = {
                row["id"]: row["other_list"][:MAX_PARTNERS] for row in lists.aggregate([("other", "list")]).to_pylist()
            }
        return IdCounts(
            dict(zip(names.filter(kept).to_pylist(), counts.filter(kept).to_pylist(), strict=True)), partners
        )

    @staticmethod
    def merged(parts: Iterable["IdCounts"]) -> "IdCounts":
        total = IdCounts()
        for part in parts:
            for name, count in part.rows.items():
                total.rows[name] = total.rows.get(name, 0) + count
            for name, others in part.partners.items():
                total.partners[name] = sorted({*total.partners.get(name, ()), *others})[:MAX_PARTNERS]
        kept = {*total.sample(), *POSSIBLE_PLACEHOLDERS}
        kept |= set(sorted(total.rows, key=lambda name: -total.rows[name])[: 2 * _BUSIEST])
        kept |= set(sorted(total.partners, key=lambda name: -total.partners_of(name))[: 2 * _BUSIEST])
        return IdCounts(
            {name: count for name, count in total.rows.items() if name in kept},
            {name: others for name, others in total.partners.items() if name in kept},
        )

    def sample(self) -> list[str]:
        names = list(self.rows)
        return [names[position] for position in _least(text_hashes(pa.array(names, pa.string())), _SAMPLED)]

    def partners_of(self, name: str) -> int:
        return len(self.partners.get(name, ()))

    def sample_quantile(self, name: str, share: float = 1.0) -> tuple[int, int]:
        """The most rows and the most partners that this share of the sample's other ids have."""
        others = [other for other in self.sample() if other != name and other not in POSSIBLE_PLACEHOLDERS]
        counts = [(self.rows[other], self.partners_of(other)) for other in others] or [(0, 0)]
        rows, partners = np.quantile(counts, share, axis=0, method="lower").tolist()
        return rows, partners


def _least(values: NDArray[np.integer], count: int) -> NDArray[np.intp]:
    return np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))
