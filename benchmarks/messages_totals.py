"""How often the intervals of `what_if_totals` cover the truth, over many campaigns that are each fitted in full.

A campaign has two segments, two stages and eight messages with residuals. The what-if gives every message a voucher.
The same fits are also asked without their draws of the residuals by segment, as a run of format 1 would be.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from sojourn.engine.in_process import Silent, shards_of
from sojourn.modelling.model import Data
from sojourn.modelling.shards import Partition
from sojourn.modelling.totals import summarise
from sojourn.models.messages.fit import fit
from sojourn.models.messages.fitted.fitted import CELL_DRAWS, Fitted
from sojourn.models.messages.predict.options import MessagesWhatIfOptions
from sojourn.models.messages.predict.questions import Answers
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.tables import FILE, LINE
from sojourn.statistics.streams import generator

CUSTOMERS = 3000
STAGES = ["opened", "bought"]
VOUCHER = np.arange(8) % 2
SPEC = {"stages": STAGES, "components": "voucher", "covariates": "age", "history": {"spend": "normal"}}
SPEC |= {"segments": 2, "starts": 1, "carry_over": False, "engagement": False, "earlier_purchase": False}


def campaign(seed: int) -> tuple[Partition, pd.DataFrame]:
    """The tables, and the true totals after the change and of the change."""
    rng = generator(seed)
    segment = rng.integers(2, size=CUSTOMERS)
    age = rng.normal(size=CUSTOMERS)
    residuals = rng.normal(0, 0.15, (2, 1, len(VOUCHER))) + rng.normal(0, 0.15, (2, 2, len(VOUCHER)))
    base = (rng.normal(-0.3, 0.4, (2, 2, 1)) + residuals)[:, segment] + 0.3 * age[:, None]
    effect = rng.normal(0.4, 0.2, (2, 2, 1))[:, segment]
    before = expit(base + effect * VOUCHER).cumprod(axis=0)  # (stages, customers, messages)
    after = expit(base + effect).cumprod(axis=0)

    ids = [f"c{number}" for number in range(CUSTOMERS)]
    names = np.array([f"m{number}" for number in range(len(VOUCHER))])
    message = rng.integers(len(VOUCHER), size=CUSTOMERS)
    reached = rng.random(CUSTOMERS) < before[:, np.arange(CUSTOMERS), message]
    sends = {"customer": ids, "message": names[message], "time": pd.Timestamp("2026-03-02", tz="UTC")}
    tables = {
        "customers": pd.DataFrame({"customer": ids, "age": age, "spend": rng.normal(8 * segment)}),
        "sends": pd.DataFrame(sends | dict(zip(STAGES, reached, strict=True)) | {FILE: "sends", LINE: 0}),
        "messages": pd.DataFrame({"message": names, "voucher": VOUCHER.astype(float)}),
    }
    truth = pd.DataFrame(
        {"after": after.sum(axis=1).ravel(), "change": (after - before).sum(axis=1).ravel()},
        pd.MultiIndex.from_product([STAGES, names]),
    )
    return tables, pd.concat([truth, truth.groupby(level=0).mean().set_index([["", ""]], append=True)])


def coverage(seed: int) -> dict[tuple[str, str, str], float]:
    tables, truth = campaign(seed)
    keys = {"model": "messages", "seed": seed, "spec": SPEC, "fit": {"chains": 1, "draws": 200}}
    job = MessagesJob.model_validate(keys | {"holdout": {"fraction": 0}})
    kinds = {name: dict.fromkeys(rows, "auto") for name, rows in tables.items()}
    result = fit(job, Data(shards_of([tables], seed), Silent(), kinds=kinds))
    older = replace(result, files={name: file for name, file in result.files.items() if name != CELL_DRAWS.name})

    rates = {}
    for form, stored in {"today": result, "format 1": older}.items():
        answers = Answers(job, Fitted.load(stored.files), stored)
        totals = summarise(answers.what_if_totals(tables, MessagesWhatIfOptions(change={"voucher": 1})))
        totals = totals[totals["change_se"] > 0].set_index(["quantity", "group"])  # some have the voucher already
        is_overall = totals.index.get_level_values("group") == ""
        for name in ("after", "change"):
            covers = truth[name].loc[totals.index].between(totals[f"{name}_lower"], totals[f"{name}_upper"])
            rates[form, name, "all messages"] = covers[is_overall].mean()
            rates[form, name, "one message"] = covers[~is_overall].mean()
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=150)
    rates = pd.DataFrame(map(coverage, range(parser.parse_args().campaigns)))
    for key, column in rates.items():
        print(f"{', '.join(key)}: {column.mean():.1%} cover (standard error {column.sem():.1%})")


if __name__ == "__main__":
    main()
