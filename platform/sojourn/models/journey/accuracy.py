"""The report's account of the holdout."""

from functools import partial
from typing import Any

import pandas as pd

from sojourn.models.journey.evaluation.scores import STEPS
from sojourn.report import charts
from sojourn.report.parts import Chart, Section

SCORERS = {"model": "this model", "xgboost": "XGBoost", "random_forest": "random forest", "popular": "most popular"}
ABLATED = ("no_past_journeys", "no_query", "no_clicks", "no_filters", "purchases_only")
METRICS = {"log_loss": "log loss", "auc": "AUC", "hit_rate": "product hit rate"}


def findings(holdout: dict[str, Any]) -> list[str]:
    own = holdout.get("model", {})
    if own.get("auc") is None:
        return []
    said = [f"After {STEPS[-1]} steps on held-out journeys, the model spots buyers with an AUC of {own['auc']:.2f}"]
    if own["hit_rate"] is not None:
        said.append(
            f"names the product for {own['hit_rate']:.0%} of the {own['listed_purchases']:,} who bought a listed one"
        )
    found = [", and ".join(said) + "."]
    if gaps := holdout.get("xgboost", {}).get("minus_model", {}).get("intervals"):
        verdicts = [
            f"{METRICS[name]} is {_verdict(*(sign * end for end in gaps[name]))}"
            for name, sign in (("log_loss", 1), ("hit_rate", -1))
            if name in gaps
        ]
        found.append(f"Against XGBoost, the model's {' and its '.join(verdicts)}.")
    return found


def _verdict(one_end: float, other_end: float) -> str:
    return (
        "better" if min(one_end, other_end) > 0 else "worse" if max(one_end, other_end) < 0 else "not clearly different"
    )


def trust(holdout: dict[str, Any]) -> list[Section]:
    if "model" not in holdout:
        return []
    own, scorers = holdout["model"], {SCORERS[name]: holdout[name] for name in SCORERS if name in holdout}
    text = (
        f"The latest finished journeys were kept out of the fit, and {own['journeys']:,} of them scored. "
        f"After {STEPS[-1]} steps the model expects {own['predicted_rate']:.1%} to buy, and "
        f"{own['observed_rate']:.1%} did. Lower log loss is better. Brackets and bars are 95% intervals."
    )
    pictures = [
        _by_step(scorers, "log_loss", "Will the journey end in a purchase?"),
        _by_step(scorers, "hit_rate", "Which product will a buyer take?"),
    ]
    bands = {
        label: pd.DataFrame(scorers[label]["calibration"]).rename(columns={"predicted": "x", "observed": "y"})
        for label in list(scorers)[:2]
    }
    draw = partial(charts.lines, bands, "predicted chance of a purchase", "share that bought", diagonal=True)
    caption = "Journeys in bands of equal size. Well-calibrated chances lie on the diagonal."
    pictures.append(Chart("calibration", "Calibration", caption, draw))
    table = _table(scorers | {"this model, without its correction": holdout["uncorrected"]}, METRICS)
    return [Section("Forecasts for held-out journeys", [text], pictures, table)]


def detail(holdout: dict[str, Any]) -> list[Section]:
    sections = []
    if ablated := {name.replace("_", " "): holdout[name] for name in ABLATED if name in holdout}:
        scorers = {"all the data": holdout["model"]} | ablated
        metrics = METRICS | {name: name.replace("_", " ") for name in holdout["model"] if "[" in name}
        text = "The same journeys, forecast by the model without some of its data."
        chart = _by_step(scorers, "hit_rate", "Which product will a buyer take?", "ablations")
        sections.append(Section("What the data is worth", [text], [chart], _table(scorers, metrics)))
    if rates := holdout.get("retargeting", {}).get("click_through"):
        text = (
            f"A simulation, not an experiment: one ad for each of {holdout['retargeting']['journeys']:,} held-out "
            "journeys, with clicks drawn from the model itself. That favours the model's own pick."
        )
        table = pd.DataFrame(rates).map("{:.2%}".format).add_prefix("click-through at noise ")
        table.insert(0, "product shown", table.index.str.replace("_", " "))
        sections.append(Section("Simulated retargeting", [text], table=table))
    return sections


def _table(scorers: dict[str, Any], metrics: dict[str, str]) -> pd.DataFrame:
    def cell(entry: dict[str, Any], name: str) -> str:
        if entry[name] is None:
            return ""
        low, high = entry["intervals"][name]
        return f"{entry[name]:.3f} ({low:.3f}\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}{high:.3f})"

    columns = {title: [cell(entry, name) for entry in scorers.values()] for name, title in metrics.items()}
    return pd.DataFrame({f"after {STEPS[-1]} steps": list(scorers)} | columns)


def _by_step(scorers: dict[str, Any], metric: str, title: str, name: str = "") -> Chart:
    series = {
        label: pd.DataFrame(
            [
                ("query" if steps == "0" else steps, scores[metric], *scores["intervals"].get(metric, (None, None)))
                for steps, scores in entry["by_step"].items()
            ],
            columns=["x", "y", "lower", "upper"],
        ).astype(dict.fromkeys(["y", "lower", "upper"], float))
        for label, entry in scorers.items()
    }
    caption = "A step is a click, a new page, or the end of browsing."
    return Chart(
        name or f"{metric}_by_step", title, caption, partial(charts.lines, series, "steps seen", METRICS[metric])
    )
