"""Warnings of empty cells in the history and in the stages. Those of covariates are in `encoding`."""

from functools import partial

import numpy as np

from sojourn.modelling.model import Data
from sojourn.modelling.shards import Partition
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Integers

MAX_QUIET_SHARE = 0.03

Gaps = dict[str, Integers]  # column -> (its rows, those that are empty, those that are an explicit no)


def gap_warnings(spec: MessagesSpec, data: Data) -> list[str]:
    """A warning for each column with more than a few empty cells. A stage that never says no says it by a gap."""
    history, stages = data.shards.total(partial(_count_gaps, spec))
    warnings = [
        f'spec.history: "{name}" is missing for {empty / rows:.0%} of customers ({empty:,} of {rows:,}). They are '
        "placed by their other columns, and in one segment if they have none."
        for name, (rows, empty, _) in history.items()
        if empty > MAX_QUIET_SHARE * rows
    ]
    return warnings + [
        f'spec.stages: "{name}" is empty for {empty / rows:.0%} of the sends that faced it ({empty:,} of {rows:,}), '
        "and those count as a no. If their outcome is unknown, remove them."
        for name, (rows, empty, refusals) in stages.items()
        if refusals and empty > MAX_QUIET_SHARE * rows
    ]


def _count_gaps(spec: MessagesSpec, rows: Partition) -> tuple[Gaps, Gaps]:
    campaign = Campaign.of(spec, rows)
    customers = campaign.customers
    history = {name: np.array([len(customers), customers[name].isna().sum(), 0]) for name in spec.history}
    stages = {}
    for number, name in enumerate(spec.stages):
        failed = campaign.sends[name][campaign.depth == number]
        stages[name] = np.array([(campaign.depth >= number).sum(), failed.isna().sum(), failed.notna().sum()])
    return history, stages
