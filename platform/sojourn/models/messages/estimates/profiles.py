"""The segments at one size of the path: their typical customers, and which of the largest size merged into each."""

import numpy as np
from pydantic import BaseModel

from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.merging import Merge
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.statistics.arrays import Arrays, Integers


class SegmentProfile(BaseModel):
    """One segment at one size. Its field names are those of path.json."""

    segment: int  # 1 is the largest of this size
    label: str  # the leaves, as in "2+5"
    leaves: list[int]  # the segments of the largest size that merged into it
    customers: int  # fitted
    share: float
    typical: dict[str, float]  # by history column, as in the estimates' `history`


def segment_profiles(
    encoding: Encoding, clustering: Arrays, leaf_customers: Integers, merges: list[Merge]
) -> list[SegmentProfile]:
    """The profiles, largest first, of a clustering whose segments are in the order that the merges leave them."""
    customers = clustering["customers"]
    leaf_numbers = np.argsort(-leaf_customers, kind="stable").argsort() + 1
    leaves = [[int(number)] for number in leaf_numbers]
    for merge in merges[: len(leaves) - len(customers)]:
        leaves[merge.kept] = sorted(leaves[merge.kept] + leaves.pop(merge.gone))

    own, _, nu = Segmentation.of(clustering)
    typical = {
        column.name: column.decode(column.cumulants(own[number, :, 0], nu[number]).mean)
        for number, column in enumerate(encoding.history)
    }
    return [
        SegmentProfile(
            segment=segment,
            label="+".join(map(str, leaves[position])),
            leaves=leaves[position],
            customers=int(customers[position]),
            share=customers[position] / customers.sum(),
            typical={name: values[position] for name, values in typical.items()},
        )
        for segment, position in enumerate(np.argsort(-customers, kind="stable"), 1)
    ]
