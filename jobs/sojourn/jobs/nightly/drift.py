"""What changed since the run in use, and the report's account of a night."""

import numpy as np
import pandas as pd

from sojourn.report.parts import Section
from sojourn.schemas.registry import Check

MAX_ROWS = 15


def moved_most(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """The estimates that moved by the most standard errors. New ones come first."""
    both = after.merge(before, "left", on=["parameter", "group", "term"], suffixes=("", "_before"))
    moved = (both["estimate"] - both["estimate_before"]) / both["se_before"].where(both["se_before"] > 0)
    table = both[["parameter", "group", "term"]].assign(before=both["estimate_before"], now=both["estimate"])
    order = np.argsort(-np.where(both["estimate_before"].isna(), np.inf, moved.abs().fillna(0)), kind="stable")
    return table.assign(**{"moved, in standard errors": moved}).iloc[order[:MAX_ROWS]]


def sections(
    checks: list[Check], volumes: pd.DataFrame | None, before: pd.DataFrame | None, after: pd.DataFrame
) -> list[Section]:
    """What a nightly run adds to the report: the gate's checks, the volumes, and how the estimates moved."""
    verdicts = {True: "passed", False: "failed", None: "skipped"}
    rows = [(check.name, verdicts[check.passed], check.detail) for check in checks]
    found = [Section("The nightly gate", table=pd.DataFrame(rows, columns=["check", "result", "why"]))]
    if before is not None:
        text = "Against the run that was in use. An estimate with nothing before it is new."
        found.append(Section("What drifted in the estimates", [text], table=moved_most(before, after)))
    if volumes is not None:
        found.append(Section("What drifted in the data", table=volumes))
    return found
