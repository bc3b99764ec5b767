"""The sections of the messages model's report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.names import set_apart
from sojourn.models.messages.data.timeline import CARRY_OVER
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.evaluate.targeting.wording import three_digits
from sojourn.models.messages.fitted.fitted import CURVES, ENCODING
from sojourn.models.messages.report import figures
from sojourn.models.messages.report.causes import assignment_of, assignment_section, term_labels
from sojourn.models.messages.report.findings import MessagesResult, decay_rate, draws_of, findings, period_name, rows_of
from sojourn.models.messages.report.path import path_sections
from sojourn.report import charts, sections
from sojourn.report.parts import Chart, Content, Section
from sojourn.schemas.messages import MessagesJob

MAX_SHOWN = 30  # terms or segments in one chart
MAX_LAG = 10  # periods in the chart of fatigue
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


def report(job: MessagesJob, result: MessagesResult) -> Content:
    """The model's part of the page. A section is left out if the run has nothing for it."""
    encoding = ENCODING.read(result.files)
    return Content(
        title="Which parts of a message work on which customers",
        findings=findings(job, result, encoding),
        trust=[*assignment_section(job, assignment_of(result.files)), *_holdout(result, encoding), _chains(result)],
        detail=[
            *_components(result, encoding),
            *_segments(result, encoding),
            *path_sections(result.files),
            *_fatigue(job, result),
            *_covariates(result, encoding),
            *_count_families(result),
        ],
        glossary=GLOSSARY,
    )


def _holdout(result: MessagesResult, encoding: Encoding) -> Iterator[Section]:
    if not result.holdout:
        return
    metrics = {"log_loss": "log loss, all stages"} | {f"{stage}_auc": f"AUC, {stage}" for stage in encoding.stages}
    table = sections.holdout_table(
        sections.labelled(result.holdout, {"logit": figures.LABELS["logit"]}), metrics, form=".4f"
    )
    text = (
        "These customers took no part in the fit that is scored. Each stage is scored among the sends that passed "
        "the one before. The plain logit has the covariates and components only. XGBoost has all that this model has, "
        "and the history columns themselves. A lower log loss and a higher AUC are better. Brackets hold 95% intervals."
    )
    caption = "A better model bows further to the top left in the first panel, and keeps to the diagonal in the second."
    drawn = []
    for number, (stage, curves) in enumerate(CURVES.read(result.files).items(), 1):
        draw = partial(figures.roc_and_calibration, curves)
        drawn.append(Chart(f"holdout_{number}", f"ROC and calibration for “{stage}”", caption, draw))
    yield Section("Held-out customers", [text], drawn, table)


def _chains(result: MessagesResult) -> Section:
    effect = draws_of(result, "effect")
    worst = sections.highest_r_hat(rows_of(result, "effect")).to_dict("records")
    draws = {f"{row['group']}: {row['term']}": effect.sel(stage=row["group"], term=row["term"]).values for row in worst}
    return sections.convergence_section(result.fit, draws, "The effects with the highest R-hat")


def _mean_effects_chart(result: MessagesResult, terms: list[str], name: str, title: str) -> Chart:
    effects = rows_of(result, "effect")
    shown = effects[effects["term"].isin(terms[:MAX_SHOWN])].replace({"term": term_labels(assignment_of(result.files))})
    caption = "Means over customers, with 95% intervals. A change of 0.1 is about 10% in the odds."
    return Chart(name, title, caption, partial(figures.effects_by_stage, shown, "change in log odds for one unit"))


def _components(result: MessagesResult, encoding: Encoding) -> Iterator[Section]:
    terms = encoding.components.terms[:MAX_SHOWN]
    if not terms:
        return
    labels = term_labels(assignment_of(result.files))
    drawn = [_mean_effects_chart(result, terms, "components", "Average effect of each component")]
    if result.fit["segments"] > 1:
        means = draws_of(result, "segment_effect").sel(segment_term=terms).mean(["chain", "draw"])
        limit = float(np.abs(means).max())
        caption = (
            "Blue helps and red harms. Where a segment has few responses, its effects are drawn towards the average."
        )
        for number, stage in enumerate(encoding.stages, 1):
            values = pd.DataFrame(means.sel(stage=stage).to_pandas()).T.iloc[:, :MAX_SHOWN].rename(index=labels)
            name = f"segment_effects_{number}"
            title = f"Effect on “{stage}” by segment"
            drawn.append(sections.heat_map_chart(name, title, values, "change in log odds", "segment", limit, caption))
    caution = "A term marked † is confounded with who got it: its coefficient serves to predict, and is not its effect."
    yield Section("Components", [caution] if labels else [], drawn)


def _segments(result: MessagesResult, encoding: Encoding) -> Iterator[Section]:
    if result.fit["segments"] == 1:
        return
    shares = rows_of(result, "segment_share").set_index("group")["estimate"].head(MAX_SHOWN)
    typical = rows_of(result, "history").set_index(["term", "group"])["estimate"].sort_index()
    table = pd.DataFrame({"segment": shares.index, "share": [f"{share:.0%}" for share in shares]})
    names = [column.name for column in encoding.history]
    for name, heading in zip(names, set_apart(names, table.columns), strict=True):
        table[heading] = [three_digits(value) for value in typical[name][shares.index]]
    text = (
        "A segment is made of customers with a similar history before the campaign. The table gives its typical "
        "customer: the mean, or for a lognormal column the median. Each customer's segment is in customers.parquet."
    )
    yield Section("Segment profiles", [text], table=table)


def _fatigue(job: MessagesJob, result: MessagesResult) -> Iterator[Section]:
    effects = rows_of(result, "effect")
    rows = effects[effects["term"] == CARRY_OVER].to_dict("records")
    if not rows:
        return
    lags = np.arange(1, MAX_LAG + 1)
    remaining = decay_rate(result, CARRY_OVER) ** (lags - 1)
    series = {}
    for row in rows:
        y, lower, upper = (100 * np.expm1(row[column] * remaining) for column in ("estimate", "lower", "upper"))
        series[row["group"]] = pd.DataFrame({"x": lags, "y": y, "lower": lower, "upper": upper})
    draw = partial(charts.lines, series, f"{period_name(job)}s since the earlier message", "change in the odds (%)")
    caption = (
        "With 95% intervals at the chosen decay rate. The effects of several messages multiply, and answering one "
        "adds engagement."
    )
    yield Section("Fatigue", charts=[Chart("fatigue", "What one unanswered message does to the next", caption, draw)])


def _covariates(result: MessagesResult, encoding: Encoding) -> Iterator[Section]:
    if terms := encoding.covariates.terms:
        chart = _mean_effects_chart(result, terms, "covariates", "Average effect of each covariate")
        yield Section("Covariates", charts=[chart])


def _count_families(result: MessagesResult) -> Iterator[Section]:
    comparison = result.fit.get("count_families")
    if not comparison:
        return
    rows = [
        (customers.replace("_", " "), row["com_poisson"], row["poisson"], f"{row['moved']:.1%}")
        for customers, row in comparison.items()
    ]
    table = pd.DataFrame(rows, columns=["customers", "Conway-Maxwell-Poisson", "Poisson", "in another segment"])
    text = (
        "The customers were also segmented with the other distribution for counts. The table gives the mean log "
        "likelihood of a history under each, where higher is better, and how many customers the two place differently."
    )
    yield Section("Are the counts Poisson?", [text], table=table)
