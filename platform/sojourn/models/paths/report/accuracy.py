"""The parts of the report that show how well the model predicts."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import pandas as pd

from sojourn.modelling.holdout import MODEL, Scores
from sojourn.modelling.storage import ModelFiles
from sojourn.models.paths.data.outcomes import MAX_VIEWS
from sojourn.models.paths.fitted import HOLDOUT_SCORES, SAMPLE_SCORES, ScoreDetail
from sojourn.report import charts, sections
from sojourn.report.parts import Chart, Section

BASELINES = {"markov1": "first-order chain", "markov0": "zero-order chain"}
LABELS = {MODEL: sections.LABELS[MODEL]} | BASELINES | sections.LABELS
NEXT_PAGE_METRICS = {"log_loss": "log loss", "hit_rate": "hit rate", "two_step_hit_rate": "two-step hit rate"}
HEADLINE_VIEWS = 3  # the findings give the AUC of conversion after so many views


@dataclass(frozen=True)
class Accuracy:
    """A run's stored scores, and the findings and sections that are made of them."""

    detail: ScoreDetail
    is_held_out: bool  # if not, the scores are of fitted customers

    @classmethod
    def load(cls, files: ModelFiles) -> Self:
        """The scores of the holdout if the run has them, and otherwise those of its sample."""
        is_held_out = HOLDOUT_SCORES.is_in(files)
        stored = HOLDOUT_SCORES if is_held_out else SAMPLE_SCORES
        return cls(stored.read(files), is_held_out)

    def findings(self) -> list[str]:
        """Sentences that compare the model with the first-order chain, on the next page and on conversion."""
        model = self.detail.metrics[MODEL]
        chain = self.detail.metrics["markov1"]
        if model["log_loss"] is None:
            return []
        gain = model["log_loss_below_markov1"]
        findings = [
            f"For {self._customers}, the model names the next page {model['hit_rate']:.0%} of the time, and a "
            f"first-order Markov chain {chain['hit_rate']:.0%}. "
            f"Its log loss is {abs(gain):.1%} {'lower' if gain > 0 else 'higher'}."
        ]
        auc = f"conversion_auc_{HEADLINE_VIEWS}"
        if model.get(auc) is not None:
            of_trees = self.detail.metrics.get("xgboost", {}).get(auc)
            ending = "." if of_trees is None else f", and XGBoost {of_trees:.0%}."
            findings.append(
                f"After {HEADLINE_VIEWS} views it ranks a visit that will convert above one that will not "
                f"{model[auc]:.0%} of the time (the AUC); the chain does so {chain[auc]:.0%} of the time{ending}"
            )
        return findings

    def next_page(self) -> Section:
        """The table of every model's scores on the next choices."""
        table = sections.holdout_table(sections.labelled(self.detail.metrics, BASELINES), NEXT_PAGE_METRICS)
        text = [
            f"{self.detail.steps:,} choices of {self._customers}, each predicted from the views before it. A lower log "
            "loss is better; a two-step hit gets both of the next two choices right. Brackets hold 95% intervals."
        ]
        if not self.is_held_out:
            text.append(
                "The fit has seen these visits, so the figures flatter it. Set holdout.fraction for a fair test."
            )
        return Section("The next page", text, table=table)

    def paths(self) -> Section:
        """The table of the commonest two-step paths."""
        table = pd.DataFrame(self.detail.paths, columns=["path", "times", *self._models])
        for name in self._models:
            table[name] = table[name].map("{:.0%}".format)
        text = f"For {self._customers}: how often these were the next two choices, and the mean chance given them then."
        return Section("The commonest two-step paths", [text], table=table.rename(columns=LABELS))

    def conversion(self) -> list[Section]:
        """The section on conversion, or none if no visit converted."""
        detail = self.detail
        if detail.metrics[MODEL].get("auc") is None:
            return []
        shown = {name: LABELS[name] for name in self._models if name != "markov0"}
        auc = {label: _by_view(detail.metrics[name], "conversion_auc") for name, label in shown.items()}
        buyers = {label: _by_view(detail.among_buyers[name], "chance") for name, label in shown.items()}
        buyers["any visit"] = _by_view(detail.metrics[MODEL], "conversion_observed_rate")
        bands = {label: pd.DataFrame(detail.calibration[name]) for name, label in shown.items()}
        figures = [
            Chart(
                "conversion_by_view",
                "The chance given to visits that went on to convert",
                "“Any visit” is the share of all visits this long that converted. Bars are 95% intervals.",
                partial(charts.lines, buyers, "views so far", "mean chance of conversion"),
            ),
            Chart(
                "conversion_auc",
                "How well converting visits are told from the rest",
                "0.5 is chance and 1 is perfect. Bars are 95% intervals.",
                partial(charts.lines, auc, "views so far", "AUC"),
            ),
            sections.calibration_chart(
                name="conversion_calibration",
                title="Predicted against observed conversion",
                bands=bands,
                outcome="converted",
                cases=f"Predictions after 1 to {MAX_VIEWS} views,",
            ),
        ]
        text = f"Finished visits of {self._customers} that had not converted yet."
        return [Section("Conversion, view by view", [text], figures)]

    @property
    def _customers(self) -> str:
        return "held-out customers" if self.is_held_out else "a sample of the fitted customers"

    @property
    def _models(self) -> list[str]:
        """The names of those that were scored, in the order in which they are shown."""
        return [name for name in LABELS if name in self.detail.metrics]


def _by_view(scores: Scores, metric: str) -> pd.DataFrame:
    """A metric after each number of views. The numbers are text, so that the series' bars stand side by side."""
    return sections.score_series({str(views): (scores, f"{metric}_{views}") for views in range(1, MAX_VIEWS + 1)})
