"""The parts of the report that show how well the model predicts."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import pandas as pd

from sojourn.modelling.model import Result
from sojourn.models.paths.outcomes import MAX_VIEWS
from sojourn.report import charts
from sojourn.report.parts import Chart, Section

NAMES = {"model": "this model", "markov1": "first-order chain", "markov0": "zero-order chain", "xgboost": "XGBoost"}
HEADLINE_VIEWS = 3


@dataclass(frozen=True)
class Evidence:
    detail: dict[str, Any]  # from `scoring.score`
    held_out: bool

    @classmethod
    def of(cls, result: Result) -> Self:
        held_out = "holdout.json" in result.files
        return cls(json.loads(result.files["holdout.json" if held_out else "sample.json"]), held_out)

    @property
    def whom(self) -> str:
        return "held-out customers" if self.held_out else "a sample of the fitted customers"

    def findings(self) -> list[str]:
        ours, theirs = self.detail["metrics"]["model"], self.detail["metrics"]["markov1"]
        if ours["log_loss"] is None:
            return []
        gain = ours["log_loss_below_markov1"]
        findings = [
            f"For {self.whom}, the model names the next page {ours['hit_rate']:.0%} of the time, and a first-order "
            f"Markov chain {theirs['hit_rate']:.0%}. "
            f"Its log loss is {abs(gain):.1%} {'lower' if gain > 0 else 'higher'}."
        ]
        if (auc := ours.get(key := f"conversion_auc_{HEADLINE_VIEWS}")) is not None:
            trees = self.detail["metrics"].get("xgboost", {}).get(key)
            findings.append(
                f"After {HEADLINE_VIEWS} views it ranks a visit that will convert above one that will not {auc:.0%} of "
                f"the time (the AUC); the chain does so {theirs[key]:.0%} of the time"
                + ("." if trees is None else f", and XGBoost {trees:.0%}.")
            )
        return findings

    def next_page(self) -> Section:
        titles = {"log_loss": "log loss", "hit_rate": "hit rate", "two_step_hit_rate": "two-step hit rate"}
        table = pd.DataFrame(
            {"": label} | {title: _with_interval(self.detail["metrics"][name], key) for key, title in titles.items()}
            for name, label in self._models().items()
        )
        text = [
            f"{self.detail['steps']:,} choices of {self.whom}, each predicted from the views before it. A lower log "
            "loss is better; a two-step hit gets both of the next two choices right. Brackets hold 95% intervals."
        ]
        if not self.held_out:
            text.append(
                "The fit has seen these visits, so the figures flatter it. Set holdout.fraction for a fair test."
            )
        return Section("The next page", text, table=table)

    def paths(self) -> Section:
        table = pd.DataFrame(self.detail["paths"], columns=["path", "times", *self._models()])
        table = table.assign(**{name: table[name].map("{:.0%}".format) for name in self._models()})
        text = f"For {self.whom}: how often these were the next two choices, and the mean chance given them then."
        return Section("The commonest two-step paths", [text], table=table.rename(columns=NAMES))

    def conversion(self) -> list[Section]:
        """Nothing if no visit converted."""
        metrics, models = self.detail["metrics"], {n: label for n, label in self._models().items() if n != "markov0"}
        if metrics["model"].get("auc") is None:
            return []
        auc = {label: _by_view(metrics[name], "conversion_auc") for name, label in models.items()}
        buyers = {label: _by_view(self.detail["among_buyers"][name], "chance") for name, label in models.items()}
        buyers["any visit"] = _by_view(metrics["model"], "conversion_observed_rate")
        bands = {label: pd.DataFrame(self.detail["calibration"][name]) for name, label in models.items()}
        across, bars = "views so far", "Bars are 95% intervals."
        figures = [
            Chart(
                "conversion_by_view",
                "The chance given to visits that went on to convert",
                f"“Any visit” is the share of all visits this long that converted. {bars}",
                partial(charts.lines, buyers, across, "mean chance of conversion"),
            ),
            Chart(
                "conversion_auc",
                "How well converting visits are told from the rest",
                f"0.5 is chance and 1 is perfect. {bars}",
                partial(charts.lines, auc, across, "AUC"),
            ),
            Chart(
                "conversion_calibration",
                "Predicted against observed conversion",
                f"Predictions after 1 to {MAX_VIEWS} views, in bands of like size. They are right on the grey line.",
                partial(charts.lines, bands, "predicted chance", "share that converted", True),
            ),
        ]
        return [
            Section(
                "Conversion, view by view", [f"Finished visits of {self.whom} that had not converted yet."], figures
            )
        ]

    def _models(self) -> dict[str, str]:
        return {name: label for name, label in NAMES.items() if name in self.detail["metrics"]}


def _with_interval(metrics: dict[str, Any], key: str) -> str:
    return "" if metrics[key] is None else "{:.3f} ({:.3f} to {:.3f})".format(metrics[key], *metrics["intervals"][key])


def _by_view(metrics: dict[str, Any], name: str) -> pd.DataFrame:
    keys = {views: f"{name}_{views}" for views in range(1, MAX_VIEWS + 1)}
    rows = [
        (views, metrics[key], *metrics["intervals"][key]) for views, key in keys.items() if metrics[key] is not None
    ]
    table = pd.DataFrame(rows, columns=["x", "y", "lower", "upper"])
    return table.astype({"x": "str"})  # named steps are set side by side, so that their bars do not overlap
