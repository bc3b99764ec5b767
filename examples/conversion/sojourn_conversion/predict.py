"""The questions that a finished run answers."""

import pandas as pd

from sojourn.modelling.changes import WhatIfOptions, changed_columns, require_changeable
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Options, Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn_conversion.fitted import FITTED
from sojourn_conversion.inputs import ConversionJob, tables


def predictor(job: ConversionJob, run: Stored) -> Predictor:
    """`predict` and `what_if`, for a table of visits."""
    fitted = FITTED.read(run.result.files)
    wanted = tables(job, fitting=False)
    columns = list(wanted["visits"].columns)

    def predict(shard: Partition, options: Options) -> pd.DataFrame:
        """Each visit's probability of converting, for a customer of whom nothing more is known."""
        return shard["visits"][columns].assign(probability=fitted.probability(shard["visits"]))

    def what_if(shard: Partition, options: WhatIfOptions) -> pd.DataFrame:
        """Each visit's probability of converting, before and after a change."""
        change = require_changeable(options.change, set(columns) - {"customer"})
        changed = shard["visits"].assign(**changed_columns(change, shard["visits"]))
        return predict(shard, options).assign(new_probability=fitted.probability(changed))

    questions: dict[str, Question] = {
        "predict": Question(Options, predict),
        "what_if": Question(WhatIfOptions, what_if),
    }
    return Predictor(wanted, questions, designs=[fitted.covariates.design])
