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
    """Rows and partners of some of the customer ids, or of some of the logins.

    An id's partners are the logins seen on a device, or the devices on which a login was seen.
    """

    rows: dict[str, int] = field(default_factory=dict)
    partners: dict[str, list[str]] = field(default_factory=dict)  # up to `MAX_PARTNERS` of each

    @staticmethod
    def of(ids: pa.Array, others: pa.Array | None) -> "IdCounts":
        """Count one batch of rows. `others` has each row's partner, if the log has both customers and logins."""
        names, counts = pc.value_counts(ids.drop_null()).flatten()
        kept = mask(pc.is_in(names, pa.array(POSSIBLE_PLACEHOLDERS))).copy()
        kept[_smallest(text_hashes(names), _SAMPLED)] = True
        kept[_smallest(-counts.to_numpy(), _BUSIEST)] = True
        partners = {}
        if others is not None:
            pairs = pa.table({"id": ids, "other": others}).filter(pc.not_equal(ids, others))
            pairs = pairs.group_by(["id", "other"], use_threads=False).aggregate([])
            paired, partner_counts = pc.value_counts(pairs["id"]).flatten()
            most_partnered = paired.take(_smallest(-partner_counts.to_numpy(), _BUSIEST))
            kept |= mask(pc.is_in(names, most_partnered))
            kept_pairs = pairs.filter(pc.is_in(pairs["id"], names.filter(kept)))
            lists = kept_pairs.group_by("id", use_threads=False).aggregate([("other", "list")])
            partners = {row["id"]: row["other_list"][:MAX_PARTNERS] for row in lists.to_pylist()}
        rows = dict(zip(names.filter(kept).to_pylist(), counts.filter(kept).to_pylist(), strict=True))
        return IdCounts(rows, partners)

    @staticmethod
    def merged(parts: Iterable["IdCounts"]) -> "IdCounts":
        """The sum of several counts, cut down again to the ids that are worth keeping."""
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
        """The ids of the random sample, which are those with the smallest hashes."""
        names = list(self.rows)
        return [names[position] for position in _smallest(text_hashes(pa.array(names, pa.string())), _SAMPLED)]

    def partners_of(self, name: str) -> int:
        """How many partners an id has, up to `MAX_PARTNERS`."""
        return len(self.partners.get(name, ()))

    def sample_quantile(self, name: str, share: float = 1.0) -> tuple[int, int]:
        """The quantile `share` of rows, and of partners, among the sampled ids other than `name`."""
        others = [other for other in self.sample() if other != name and other not in POSSIBLE_PLACEHOLDERS]
        counts = [(self.rows[other], self.partners_of(other)) for other in others] or [(0, 0)]
        rows, partners = np.quantile(counts, share, axis=0, method="lower").tolist()
        return rows, partners


def _smallest(values: NDArray[np.integer], count: int) -> NDArray[np.intp]:
    """The positions of the `count` smallest values, in no order."""
    return np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))
