"""How surprising a run finds new searches, for the nightly gate."""

import pandas as pd
from scipy import special

from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition
from sojourn.models.search.questions import predictor
from sojourn.models.search.rows import Rows, customers, search_keys
from sojourn.models.search.terms import source_of
from sojourn.schemas.search import SearchJob
from sojourn.schemas.tables import NEW


def outcomes(job: SearchJob) -> dict[str, list[str]]:
    return {"options": ["searched", "bought"]}


def losses(job: SearchJob, stored: Stored, given: Partition) -> pd.DataFrame:
    """The log loss of whether each new option of a held-out customer was searched, plus that of its being bought."""
    rows = Rows.of(job.spec, given).part(True, job.holdout.fraction, job.seed).tables.get("options")
    if rows is None or not rows[NEW].any():
        return pd.DataFrame(columns=["unit", "loss"])
    held = given["options"].merge(rows[search_keys(source_of(job))].drop_duplicates())
    answer = predictor(job, stored).questions["predict"](given | {"options": held}).set_axis(rows.index)
    loss = pd.Series(0.0, rows.index)
    for name in {"searched", "bought"} & set(rows):
        done, chance = rows[name].astype(float), answer[name].clip(1e-9, 1 - 1e-9)
        loss -= special.xlogy(done, chance) + special.xlog1py(1 - done, -chance)
    return pd.DataFrame({"unit": customers(rows), "loss": loss})[rows[NEW]]
