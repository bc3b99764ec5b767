"""The messages model's part of the report."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.model import Result
from sojourn.modelling.names import set_apart
from sojourn.models.messages import figures
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.findings import draws_of, findings, period_name, rows_of
from sojourn.models.messages.memory import CARRY_OVER
from sojourn.models.messages.path import CLEARLY, Path
from sojourn.report import charts
from sojourn.report.parts import Chart, Content, Section
from sojourn.schemas.messages import MessagesJob

MAX_SHOWN = 30  # terms or segments in one chart
GLOSSARY = {
    "effect": "the change in the log odds of passing a stage, for one unit of the term, averaged over customers",
    "segment_effect": "the same in each segment",
    "message_residual": "what a message adds to the log odds beyond its components",
    "spread": "standard deviations: between segments for intercepts, components and slopes, and of message residuals",
    "intercept_correlation": "whether segments that respond more at one stage also do at another",
    "decay": "the share of an effect that is left after one period",
    "segment_share": "the share of the fitted customers in each segment",
    "history": "a segment's typical value of each history column at average covariates, and the covariates' effects",
    "history_spread": "σ within a segment (of the log, if lognormal), or ν for a count: below 1 it is overdispersed",
}


def report(job: MessagesJob, result: Result) -> Content:
    encoding = Encoding.model_validate_json(result.files["encoding.json"])
    return Content(
        title="Which parts of a message work on which customers",
        findings=findings(job, result, encoding),
        trust=[*_holdout(result, encoding), _chains(result)],
        detail=[
            *_components(result, encoding),
            *_segments(result, encoding),
            *_path(result),
            *_fatigue(job, result),
            *_covariates(result, encoding),
            *_counts(result),
        ],
        glossary=GLOSSARY,
    )


def _holdout(result: Result, encoding: Encoding) -> Iterator[Section]:
    if not result.holdout:
        return
    columns = {"log loss, all stages": "log_loss"} | {f"AUC, {stage}": f"{stage}_auc" for stage in encoding.stages}
    table = pd.DataFrame(
        [
            {"": label} | {title: result.holdout[name][key] for title, key in columns.items()}
            for name, label in figures.NAMES.items()
        ]
    )
    table["log loss, all stages"] = table["log loss, all stages"].map("{:.4f}".format)
    text = (
        "These customers took no part in the fit that is scored. Each stage is scored among the sends that passed "
        "the one before. "
        "The plain logit has the covariates and components only. XGBoost has all that this model has, and the history "
        "columns themselves. A lower log loss and a higher AUC are better."
    )
    caption = "A better model bows further to the top left in the first panel, and keeps to the diagonal in the second."
    drawn = [
        Chart(
            f"holdout_{number}",
            f"ROC and calibration for “{stage}”",
            caption,
            partial(figures.roc_and_calibration, curves),
        )
        for number, (stage, curves) in enumerate(json.loads(result.files["curves.json"]).items(), 1)
    ]
    yield Section("Held-out customers", [text], drawn, table)


def _chains(result: Result) -> Section:
    fit, effect = result.fit, draws_of(result, "effect")
    worst = rows_of(result, "effect").sort_values("r_hat", ascending=False).head(4).to_dict("records")
    draws = {f"{row['group']}: {row['term']}": effect.sel(stage=row["group"], term=row["term"]).values for row in worst}
    text = (
        f"{fit['chains']} chains each kept {fit['draws']:,} of {fit['draws'] * fit['thin']:,} sweeps, after "
        f"{fit['warmup']:,} of warm-up."
    )
    caption = "Each colour is a chain. They should overlap and not drift."
    return Section(
        "The chains",
        [text],
        [Chart("traces", "The effects with the highest R-hat", caption, partial(charts.traces, draws))],
    )


def _intervals(result: Result, terms: list[str], name: str, title: str) -> Chart:
    effects = rows_of(result, "effect")
    draw = partial(
        figures.effects_by_stage, effects[effects["term"].isin(terms[:MAX_SHOWN])], "change in log odds for one unit"
    )
    caption = "Means over customers, with 95% intervals. A change of 0.1 is about 10% in the odds."
    return Chart(name, title, caption, draw)


def _components(result: Result, encoding: Encoding) -> Iterator[Section]:
    if not (terms := encoding.components.terms[:MAX_SHOWN]):
        return
    drawn = [_intervals(result, terms, "components", "Average effect of each component")]
    means = draws_of(result, "segment_effect").sel(segment_term=terms).mean(["chain", "draw"])
    for number, stage in enumerate(encoding.stages if result.fit["segments"] > 1 else [], 1):
        values = pd.DataFrame(means.sel(stage=stage).to_pandas()).T.iloc[:, :MAX_SHOWN]
        caption = (
            "Blue helps and red harms. Where a segment has few responses, its effects are drawn towards the average."
        )
        draw = partial(charts.heat_map, values, "change in log odds", "segment", float(np.abs(means).max()))
        drawn.append(Chart(f"segment_effects_{number}", f"Effect on “{stage}” by segment", caption, draw))
    yield Section("Components", charts=drawn)


def _segments(result: Result, encoding: Encoding) -> Iterator[Section]:
    if result.fit["segments"] == 1:
        return
    shares = rows_of(result, "segment_share").set_index("group")["estimate"].head(MAX_SHOWN)
    typical = rows_of(result, "history").set_index(["term", "group"])["estimate"].sort_index()
    table = pd.DataFrame({"segment": shares.index, "share": [f"{share:.0%}" for share in shares]})
    names = [column.name for column in encoding.history]
    for name, label in zip(names, set_apart(names, table.columns), strict=True):
        table[label] = [f"{float(f'{value:.3g}'):,.12g}" for value in typical[name][shares.index]]
    text = (
        "A segment is made of customers with a similar history before the campaign. The table gives its typical "
        "customer: "
        "the mean, or for a lognormal column the median. Each customer's segment is in customers.parquet."
    )
    yield Section("Segment profiles", [text], table=table)


def _path(result: Result) -> Iterator[Section]:
    path = Path.model_validate_json(result.files["path.json"]) if "path.json" in result.files else None
    if path is None or len(path.stops) < 2:
        return
    stops = pd.DataFrame(
        [(str(stop.segments), 1000 * stop.excess, 1000 * CLEARLY * stop.excess_se) for stop in path.stops[::-1]],
        columns=["x", "y", "margin"],
    )
    stops = stops.assign(lower=stops["y"] - stops["margin"], upper=stops["y"] + stops["margin"])
    text = (
        f"From {len(path.leaves)} segments, the two most alike were merged again and again. At each size the "
        "responses were "
        "fitted without a quarter of the customers and scored on them. The smallest size within two standard errors of "
        f"the best is {len(path.labels)}."
    )
    losses = partial(charts.lines, {"loss": stops}, "segments", "log loss above the best, per 1,000 sends")
    cut = "Segments that join low down are alike. The dashed line cuts the tree at the chosen size."
    drawn = [
        Chart("dendrogram", "The merges", cut, partial(figures.dendrogram, path)),
        Chart("sizes", "Prediction at each size", "Lower is better. Bars are two standard errors.", losses),
    ]
    yield Section("How many segments", [text], drawn)


def _fatigue(job: MessagesJob, result: Result) -> Iterator[Section]:
    effects, decay = rows_of(result, "effect"), rows_of(result, "decay").set_index("term")["estimate"]
    if CARRY_OVER not in decay:
        return
    lags = np.arange(1, 11)
    left = decay[CARRY_OVER] ** (lags - 1)
    ends = {"y": "estimate", "lower": "lower", "upper": "upper"}
    series = {
        row["group"]: pd.DataFrame({"x": lags} | {name: 100 * np.expm1(row[end] * left) for name, end in ends.items()})
        for row in effects[effects["term"] == CARRY_OVER].to_dict("records")
    }
    draw = partial(charts.lines, series, f"{period_name(job)}s since the earlier message", "change in the odds (%)")
    caption = (
        "With 95% intervals at the chosen decay rate. The effects of several messages multiply, and answering one "
        "adds engagement."
    )
    yield Section("Fatigue", charts=[Chart("fatigue", "What one unanswered message does to the next", caption, draw)])


def _covariates(result: Result, encoding: Encoding) -> Iterator[Section]:
    if terms := encoding.covariates.terms:
        yield Section(
            "Covariates", charts=[_intervals(result, terms, "covariates", "Average effect of each covariate")]
        )


def _counts(result: Result) -> Iterator[Section]:
    if comparison := result.fit.get("count_families"):
        table = pd.DataFrame(
            [
                (name.replace("_", " "), row["com_poisson"], row["poisson"], f"{row['moved']:.1%}")
                for name, row in comparison.items()
            ],
            columns=["customers", "Conway-Maxwell-Poisson", "Poisson", "in another segment"],
        )
        text = (
            "The customers were also segmented with the other distribution for counts. The table gives the mean log "
            "likelihood of a history under each, where higher is better, and how many customers the two place "
            "differently."
        )
        yield Section("Are the counts Poisson?", [text], table=table)
