"""The traits of a send's recipient: the job's columns of customers and of sends, and summaries of the earlier sends.

Each trait is cut into bins, and its features are bounded functions of the bin. So no outlier sways a test, and
targeting on the middle of a range, on one tail or on a missing value shows as well as a trend does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from sojourn.models.messages.data.timeline import CARRY_OVER, EARLIER_PURCHASE, ENGAGEMENT, Timeline
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.models.messages.inputs.formulas import HISTORY_KEYS, formula_columns
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Array, Floats, Integers

BINS = 20
FEW_VALUES = 12  # a number with no more distinct values has an indicator for each
MAX_TALLIED = 400  # distinct numbers in one shard; more are replaced by so many quantiles
RECENCY = 0.5  # the decay rate of the summaries of recent sends

RECENT_SENDS = "the number of recent sends"
RECENT_RESPONSES = "the number of recent responses"
EARLIER_SUCCESS = "having reached the last stage before"
RESPONSE_RATE = "the share of earlier sends that got a response"

Key = tuple[str, str]  # a trait's source, which is "customers", "sends" or "past", and its name
Tally = dict[float | str | None, float]  # value -> sends, with None for a missing value; those of shards add up


@dataclass(frozen=True)
class Trait:
    """One trait's bins. The last is for a missing value, and the one before for a value beyond `cuts`."""

    key: Key
    is_adjusted: bool  # whether Stage II has it as a covariate
    cuts: Array  # the levels of a text, or the upper edges of the bins of a number
    features: Floats  # (bins, features), each with a range of at most 1

    @classmethod
    def fix(cls, key: Key, is_adjusted: bool, tally: Tally) -> Self:
        """The bins for a trait with these values in the whole campaign."""
        counts = known_values(tally)
        if is_text(tally):
            levels = counts.sort_values(ascending=False, kind="stable").index.to_numpy(object)[:BINS]
            return cls(key, is_adjusted, levels, np.eye(len(levels) + 2))

        values = counts.index.to_numpy(float)
        edges = values if len(values) <= BINS else np.unique(quantiles(tally, np.arange(BINS) / BINS))
        shares = np.bincount(np.searchsorted(edges, values), counts, len(edges) + 1) / max(counts.sum(), 1)
        rank = np.append(shares.cumsum() - shares / 2 - 0.5, 0)
        indicators = np.eye(len(rank))
        if len(values) <= 2:
            features = [rank, indicators[-1]]
        elif len(values) <= FEW_VALUES:
            features = [rank, *indicators]
        else:
            features = [rank, np.abs(rank), rank < -0.4, rank > 0.4, indicators[-1]]
        return cls(key, is_adjusted, edges, np.column_stack(features))

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same for all of a customer's sends."""
        return self.key[0] == "customers"

    def bins(self, values: Array) -> Integers:
        """The bin of each value."""
        if self.cuts.dtype == object:
            position = pd.Index(self.cuts).get_indexer(pd.Index(values))
            position[position < 0] = len(self.cuts)
        else:
            position = np.searchsorted(self.cuts, values.astype(float))
        return np.where(pd.isna(values), len(self.cuts) + 1, position)


def trait_values(encoding: Encoding, campaign: Campaign) -> dict[Key, Array]:
    """Each trait's value at each send."""
    spec = campaign.spec
    of_customers = [*spec.history, *formula_columns(spec, *HISTORY_KEYS)]
    keys = [("customers", name) for name in of_customers]
    keys += [(table, name) for name, table in encoding.origins.items() if table != "messages" and name != "message"]
    values = {(table, name): campaign.columns({name: table})[name] for table, name in keys}

    timeline = Timeline.of_campaign(campaign)
    earlier_sends = timeline.covariate(CARRY_OVER, 1)
    response_rate = timeline.covariate(ENGAGEMENT, 1) / np.where(earlier_sends > 0, earlier_sends, np.nan)
    return values | {
        ("past", RECENT_SENDS): timeline.covariate(CARRY_OVER, RECENCY),
        ("past", RECENT_RESPONSES): timeline.covariate(ENGAGEMENT, RECENCY),
        ("past", EARLIER_SUCCESS): timeline.covariate(EARLIER_PURCHASE, 1),
        ("past", RESPONSE_RATE): response_rate,
    }


def adjusted_traits(spec: MessagesSpec, encoding: Encoding) -> set[Key]:
    """The traits that Stage II has in a term of their own. An interaction with a message's column is not one."""
    design = encoding.covariates.design
    adjusted: set[Key] = set()
    for term in design.terms:
        keys = {(encoding.origins[name], name) for name in design.uses(term)}
        if all(table != "messages" for table, _ in keys):
            adjusted |= keys
    memory = {RECENT_SENDS: spec.carry_over, RECENT_RESPONSES: spec.engagement, EARLIER_SUCCESS: spec.earlier_purchase}
    return adjusted | {("past", name) for name, is_in_model in memory.items() if is_in_model}


def tally_of(values: Array) -> Tally:
    """How many of the values are each distinct one."""
    is_missing = pd.isna(values)
    counts = pd.Series(values[~is_missing]).value_counts().astype(float)
    if values.dtype != object and len(counts) > MAX_TALLIED:
        points = (np.arange(MAX_TALLIED) + 0.5) / MAX_TALLIED
        typical = np.quantile(values[~is_missing], points, method="inverted_cdf")
        counts = pd.Series(typical).value_counts() * counts.sum() / MAX_TALLIED
    return dict(zip(counts.index.tolist(), counts.tolist(), strict=True)) | {None: float(is_missing.sum())}


def known_values(tally: Tally) -> pd.Series:
    """The counts of the values that are not missing, in order of value."""
    return pd.Series({value: count for value, count in tally.items() if value is not None}, dtype=float).sort_index()


def is_text(tally: Tally) -> bool:
    """Whether the values are levels."""
    return any(isinstance(value, str) for value in tally)


def quantiles(tally: Tally, points: Floats) -> Floats:
    """Quantiles of the known values of a number."""
    counts = known_values(tally)
    if counts.empty:
        return np.full(len(points), np.nan)
    values = counts.index.to_numpy(float)
    return np.asarray(np.quantile(values, points, method="inverted_cdf", weights=counts.to_numpy()))
