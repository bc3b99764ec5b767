"""The report's sections on the holdout and the ablations."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from sojourn.modelling.holdout import Holdout
from sojourn.models.journey.evaluate.metrics import STEPS
from sojourn.report import charts, sections
from sojourn.report.parts import Chart, Section
from sojourn.report.sections import Entry

SCORERS = sections.LABELS | {"random_forest": "random forest", "popular": "most popular"}
ABLATED = ("no_past_journeys", "no_query", "no_clicks", "no_filters", "purchases_only")
METRICS = {"log_loss": "log loss", "auc": "AUC", "hit_rate": "product hit rate"}


def holdout_findings(holdout: Holdout) -> list[str]:
    """Sentences on how well the model forecasts, and on how it compares with XGBoost."""
    own = holdout.get("model", {})
    if own.get("auc") is None:
        return []
    clauses = [f"After {STEPS[-1]} steps on held-out journeys, the model spots buyers with an AUC of {own['auc']:.2f}"]
    if own["hit_rate"] is not None:
        clauses.append(
            f"names the product for {own['hit_rate']:.0%} of the {own['listed_purchases']:,} who bought a listed one"
        )
    findings = [", and ".join(clauses) + "."]
    verdicts = []
    for metric, lower_is_better in (("log_loss", True), ("hit_rate", False)):
        if verdict := sections.comparison(holdout.get("xgboost", {}), metric, lower_is_better):
            verdicts.append(f"{METRICS[metric]} is {verdict}")
    if verdicts:
        findings.append(f"Against XGBoost, the model's {' and its '.join(verdicts)}.")
    return findings


def holdout_sections(holdout: Holdout) -> list[Section]:
    """The scores of the model and its baselines by step, and its calibration; nothing without a holdout."""
    if "model" not in holdout:
        return []
    own = holdout["model"]
    scorers = {SCORERS[name]: holdout[name] for name in SCORERS if name in holdout}
    text = (
        f"The latest finished journeys were kept out of the fit, and {own['journeys']:,} of them scored. "
        f"After {STEPS[-1]} steps the model expects {own['predicted_rate']:.1%} to buy, and "
        f"{own['observed_rate']:.1%} did. Lower log loss is better. Brackets and bars are 95% intervals."
    )
    figures = [
        _by_step(scorers, "log_loss", "Will the journey end in a purchase?"),
        _by_step(scorers, "hit_rate", "Which product will a buyer take?"),
    ]
    bands = {
        label: pd.DataFrame(scorers[label]["calibration"]).rename(columns={"predicted": "x", "observed": "y"})
        for label in list(scorers)[:2]
    }
    figures.append(sections.calibration_chart("calibration", "Calibration", bands, "bought", "Journeys"))
    table = _table(scorers | {"this model, without its correction": holdout["uncorrected"]}, METRICS)
    return [Section("Forecasts for held-out journeys", [text], figures, table)]


def ablation_sections(holdout: Holdout) -> list[Section]:
    """The scores of the ablations and the simulated retargeting, if the job asked for them."""
    parts = []
    if ablated := {name.replace("_", " "): holdout[name] for name in ABLATED if name in holdout}:
        scorers = {"all the data": holdout["model"]} | ablated
        metrics = METRICS | {name: name.replace("_", " ") for name in holdout["model"] if "[" in name}
        text = "The same journeys, forecast by the model without some of its data."
        chart = _by_step(scorers, "hit_rate", "Which product will a buyer take?", "ablations")
        parts.append(Section("What the data is worth", [text], [chart], _table(scorers, metrics)))
    if rates := holdout.get("retargeting", {}).get("click_through"):
        text = (
            f"A simulation, not an experiment: one ad for each of {holdout['retargeting']['journeys']:,} held-out "
            "journeys, with clicks drawn from the model itself. That favours the model's own pick."
        )
        table = pd.DataFrame(rates).map("{:.2%}".format).add_prefix("click-through at noise ")
        table.insert(0, "product shown", table.index.str.replace("_", " "))
        parts.append(Section("Simulated retargeting", [text], table=table))
    return parts


def _table(scorers: Mapping[str, Entry], metrics: dict[str, str]) -> pd.DataFrame:
    return sections.holdout_table(scorers, metrics, f"after {STEPS[-1]} steps")


def _by_step(scorers: Mapping[str, Entry], metric: str, title: str, name: str = "") -> Chart:
    """A chart of one metric against the steps seen, with a line for each scorer."""
    series = {}
    for label, entry in scorers.items():
        points = {"query" if steps == "0" else steps: (scores, metric) for steps, scores in entry["by_step"].items()}
        series[label] = sections.score_series(points)
    caption = "A step is a click, a new page, or the end of browsing."
    return Chart(
        name or f"{metric}_by_step", title, caption, partial(charts.lines, series, "steps seen", METRICS[metric])
    )
