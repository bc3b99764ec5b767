"""The sections of the search model's report."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import MODEL, Holdout
from sojourn.modelling.model import Result
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.evaluate.baselines import SET_SIZES, baseline_encodings
from sojourn.models.search.fitted import BaselineFit, Economics, Fitted, SearchSummary, SetSizes
from sojourn.models.search.report.findings import demand_falls_with_price, findings
from sojourn.report import charts, sections
from sojourn.report.parts import Chart, Content, Section
from sojourn.report.tables import cell
from sojourn.schemas.search import SearchJob

MAX_ROWS = 40
GLOSSARY = {
    "utility": "what one unit of each term adds to a product's utility, whose noise is a standard logit's",
    "cost": "what one unit of each term adds to the cost formula. A cost of 1 more divides a search's odds by 2.7",
    "weight": "how far customers search where they expect most utility (towards 1) and not where it is cheap (0)",
    "utility_sd": "the standard deviation of a utility coefficient over customers",
    "cost_sd": "the standard deviation of a cost coefficient over customers",
}
MODEL_LABELS = {
    MODEL: sections.LABELS[MODEL],
    "weight_0": "weight 0",
    "weight_half": "weight ½",
    "full_information": "full information",
    "conditional_logit": "logit on observed sets",
}
ECONOMICS_LABELS = {
    "elasticity": "own-price elasticity, search responding",
    "elasticity_fixed_sets": "own-price elasticity, sets fixed",
    "weighted_elasticity": "the same by sales, search responding",
    "weighted_elasticity_fixed_sets": "the same by sales, sets fixed",
    "markup": "markup",
    "marginal_cost": "marginal cost",
    "gross_surplus": "consumer surplus before search costs",
}
METRIC_LABELS = {
    "log_loss": "purchase log loss",
    "auc": "purchase AUC",
    "search_log_loss": "search log loss",
    "search_auc": "search AUC",
    "joint_log_loss": "joint log loss",
}


def report(job: SearchJob, result: Result[SearchSummary]) -> Content:
    """The model's part of the report."""
    fitted = Fitted.load(result.files)
    encoding = fitted.model.encoding
    comparisons = fitted.comparisons
    economics = result.fit.get("economics", {})

    trust = [_method_section(job, encoding, result.fit)]
    if comparisons["sizes"]:
        trust.append(_set_sizes_section(comparisons["sizes"]))
    if result.holdout:
        trust.append(_holdout_section(result.holdout))

    detail = [_effects_section(result.estimates)]
    if comparisons["profile"]:
        detail.append(_weight_section(result, comparisons["profile"]))
    if encoding.cost and job.fit.compare:
        detail.append(_baselines_section(encoding, result.estimates, comparisons["baselines"]))
    if demand_falls_with_price(economics):
        detail.append(_prices_section(encoding, economics, comparisons["baselines"]))

    title = "Where customers look, and what they buy" if encoding.cost else "What customers buy, if they see everything"
    return Content(title, findings(encoding, result.estimates, result.fit), trust, detail, GLOSSARY)


def _method_section(job: SearchJob, encoding: Encoding, fit: SearchSummary) -> Section:
    sentences = []
    if encoding.source != "markets":
        sentences.append(f"The log likelihood of {fit['searches']:,} searches is {fit['log_likelihood']:,.2f}.")
    if encoding.source != "options":
        method = "two-stage least squares" if encoding.instruments else "least squares"
        if encoding.source == "markets" and encoding.labels:
            method = "GMM"
        sentences.append(
            f"The shares of {fit['markets']:,} markets were inverted, and mean utility was fitted by {method}."
        )
    for term, statistic in fit.get("first_stage_f", {}).items():
        sentences.append(f"The instruments' F statistic for {term} is {statistic:,.1f}; below 10 they would be weak.")
    if test := fit.get("overidentification"):
        sentences.append(f"Hansen's test that the instruments agree has p = {cell(test['p_value'])}.")
    if "starts_agreeing" in fit:
        sentences.append(f"{fit['starts_agreeing']} of {job.fit.starts} starts reached the best peak.")
    if encoding.lognormal:
        sentences.append(f"The coefficient of {encoding.lognormal} is lognormal, with the mean and the sd shown.")
    if encoding.spec.random_by == "customer":
        sentences.append("Each customer keeps the same random coefficients in all searches.")
    errors = {
        "bootstrap": f"from {fit.get('replicates')} bootstrap replicates",
        "clustered": f"clustered by {job.spec.cluster}",
    }
    sentences.append(f"Standard errors are {errors.get(fit['errors'], fit['errors'])}.")
    return Section("How it was fitted", [" ".join(sentences)])


def _set_sizes_section(sizes: SetSizes) -> Section:
    *observed, observed_mean = sizes["observed"]
    *predicted, predicted_mean = sizes["predicted"]
    series = {
        "observed": pd.DataFrame({"x": SET_SIZES, "y": 100 * np.array(observed)}),
        "predicted": pd.DataFrame({"x": SET_SIZES, "y": 100 * np.array(predicted)}),
    }
    draw = partial(charts.lines, series, "firms searched", "% of searches")
    caption = "A gap here suggests that search costs differ between customers: try spec.random_cost."
    chart = Chart("searches", "Observed and predicted searches", caption, draw)
    text = f"Customers searched {observed_mean:.2f} firms on average, and the model predicts {predicted_mean:.2f}."
    return Section("Number of firms searched", [text], [chart])


def _holdout_section(holdout: Holdout) -> Section:
    scores = sections.labelled(holdout, MODEL_LABELS)
    text = [
        "On customers left out of the fit, with 95% intervals. A lower log loss and a higher AUC are better. The joint "
        "log loss is that of a customer's whole set and purchase; the others are for each option."
    ]
    verdicts = [
        f"Against {label}, this model's purchase log loss is {verdict}."
        for label, own in scores.items()
        if (verdict := sections.comparison(own, "log_loss", lower_is_better=True))
    ]
    if verdicts:
        text.append(" ".join(verdicts))
    return Section("Holdout", text, table=sections.holdout_table(scores, METRIC_LABELS, "model", ".4f"))


def _effects_section(estimates: pd.DataFrame) -> Section:
    forests = []
    for parameter, title in (("utility", "What customers like"), ("cost", "What makes a search costly")):
        rows = estimates[(estimates["parameter"] == parameter) & (estimates["term"] != "Intercept")].head(MAX_ROWS)
        if len(rows):
            unit = f"{parameter} for one unit of the term"
            caption = "Estimates with 95% intervals."
            forests.append(sections.forest_chart(parameter, title, rows, list(rows["term"]), unit, caption))
    return Section("Effects", charts=forests)


def _weight_section(result: Result[SearchSummary], profile: list[list[float]]) -> Section:
    weight = result.estimates.loc[result.estimates["parameter"] == "weight", "estimate"].item()
    log_likelihood = result.fit["log_likelihood"]
    points = pd.DataFrame([*profile, [weight, log_likelihood]], columns=["x", "y"]).sort_values("x")
    points["y"] -= log_likelihood
    draw = partial(charts.lines, {"profile": points}, "weight", "log likelihood, less that of the fit")
    chart = Chart("profile", "Likelihood profile of the weight", "At each weight, all else is fitted again.", draw)
    tests = [
        {"against": MODEL_LABELS[name], "likelihood ratio": test["statistic"], "p-value": test["p_value"]}
        for name, test in result.fit.get("weight_tests", {}).items()
    ]
    text = "At 0, what a firm sells has no bearing on who searches it. At ½, a search cost acts like lower utility."
    return Section("The weight", [text], [chart], pd.DataFrame(tests) if tests else None)


def _baselines_section(encoding: Encoding, estimates: pd.DataFrame, baselines: Mapping[str, BaselineFit]) -> Section:
    columns = {MODEL_LABELS[MODEL]: _utility_cells(estimates)}
    for name, baseline in baselines.items():
        columns[MODEL_LABELS[name]] = _utility_cells(pd.DataFrame(dict(baseline["estimates"])))
    table = pd.DataFrame(columns).fillna("").head(MAX_ROWS).rename_axis("term").reset_index()

    text = "Utility coefficients, with standard errors. Full information lets everyone see every firm."
    if encoding.source != "markets":
        text += " The logit on observed sets uses only the choice among the firms searched, and no instruments."
    failed = [name for name in baseline_encodings(encoding) if name not in baselines]
    failures = [f"The fit of {MODEL_LABELS[name]} has no proper peak on these data." for name in failed]
    return Section("Beside simpler models", [text, *failures], table=table)


def _utility_cells(estimates: pd.DataFrame) -> dict[str, str]:
    """Each coefficient of utility and each standard deviation of one, with its standard error in brackets."""
    cells = {}
    for row in estimates[estimates["parameter"].str.startswith("utility")].to_dict("records"):
        label = row["term"] if row["parameter"] == "utility" else f"sd of {row['term']}"
        cells[label] = cell(row["estimate"])
        if pd.notna(row["se"]):
            cells[label] += f" ({cell(row['se'])})"
    return cells


def _prices_section(encoding: Encoding, economics: Economics, baselines: Mapping[str, BaselineFit]) -> Section:
    by_model = {MODEL: economics} | {name: baseline["economics"] for name, baseline in baselines.items()}
    columns = {MODEL_LABELS[name]: {key: own.get(key) for key in ECONOMICS_LABELS} for name, own in by_model.items()}
    table = pd.DataFrame(columns, dtype=float).dropna(how="all")
    text = "Means over products, in the units of price. Surplus is per consumer."
    if encoding.cost:
        text += (
            " Search responds to a price that customers know beforehand. Sets are fixed for one that they see only "
            "once they have searched, which is what markups assume."
        )
        if "conditional_logit" in baselines:
            text += " The logit on observed sets covers only the options that were searched."
        table = table.rename(index=ECONOMICS_LABELS)
    else:  # with no search, the two elasticities are the same
        table = table[~table.index.str.endswith("fixed_sets")]
        table = table.rename(index=lambda key: ECONOMICS_LABELS[key].split(",")[0])
    return Section("Prices", [text], table=table.rename_axis("mean").reset_index())
