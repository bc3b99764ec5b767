"""Run a `SmallJob` from files to its report and answers, with its columns renamed or spoilt."""

import copy
import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from tests.product.small_jobs import SmallJob

import sojourn


def _constant(values):
    return pd.Series(values.dropna().iloc[0], values.index)


def _some(values):
    return np.random.default_rng(0).random(len(values)) < 0.3


# What becomes of a column.
BLANKS = {"absent": lambda values: None, "constant": _constant, "empty": lambda values: pd.Series(None, values.index)}
FAULTS = BLANKS | {
    "gaps": lambda values: values.mask(_some(values)),
    "zero": lambda values: pd.Series(0, values.index),
    "words": lambda values: values.astype(object).mask(_some(values), "many"),
    "distinct": lambda values: pd.Series(np.arange(len(values)) - 3, values.index),
    "large": lambda values: values.astype(object).mask(_some(values), 1e29),
    "huge": lambda values: values.astype(object).mask(_some(values), 1e200),
}


@dataclass(frozen=True)
class Variant:
    """A job, with other `names` for some of its own columns, `faults` in some columns, and only its first `rows`."""

    job: SmallJob = field(repr=False)
    names: dict = field(default_factory=dict)
    faults: dict = field(default_factory=dict)
    rows: int | None = None

    def name(self, plain):
        """The time of a stage is named after the stage."""
        stem = plain.removesuffix("_time")
        return self.names.get(stem, stem) + plain.removeprefix(stem)

    def tables(self):
        """A column renamed to one that its table already has is left out, so that the job then uses that one."""
        tables = {}
        for title, table in self.job.tables.items():
            columns = {}
            for plain, values in table.items():
                name, fault = self.name(plain), self.faults.get(plain)
                spoilt = FAULTS[fault](values) if fault else values
                if spoilt is not None and (name == plain or name in self.job.own or name not in table):
                    columns[name] = spoilt
            tables[title] = pd.DataFrame(columns).iloc[: self.rows]
        return tables

    def asked(self):
        """New data for the questions: of a log, one journey or visit, which is scored live."""
        tables = self.tables()
        if "events" in tables:
            times = self.job.tables["events"]["time"]
            is_early = times < times.min() + pd.Timedelta(hours=1)
            tables["events"] = tables["events"][is_early.iloc[: self.rows]]
        return tables

    @property
    def is_live(self):
        """Whether what is asked is still one customer's. Otherwise a question would start a cluster of its own."""
        events = self.asked().get("events", pd.DataFrame())
        keys = ["customer", *self.job.keys(self.name).get("journeys", {}).get("key", [])]
        return all(events[key].nunique() <= 1 for key in keys if key in events)

    def answers(self, run):
        if not self.is_live:
            return {}
        asked = self.asked()
        return {name: run.compute(name, asked, **options) for name, options in self.job.questions(self.name).items()}


class Runner:
    def __init__(self, folder, client, spark):
        self._folders = (folder / str(number) for number in itertools.count())
        self._where = {"client": client, "spark": spark, "quiet": True}

    def fit(self, variant, settings=None):
        folder, keys = next(self._folders), copy.deepcopy(variant.job.keys(variant.name))
        folder.mkdir()
        for title, table in variant.tables().items():
            table.to_csv(folder / f"{title}.csv", index=False)
            keys.setdefault("input", {}).setdefault(title, {})["path"] = str(folder / f"{title}.csv")
        return sojourn.run(keys, folder / "run", settings=settings, **self._where)

    def batch(self, run):
        """What `sojourn predict` writes for the files that were fitted."""
        out = run.path.parent / "scores.csv"
        sojourn.predict(run, None, out, **self._where)
        return pd.read_csv(out)
