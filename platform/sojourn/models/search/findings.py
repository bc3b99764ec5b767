"""The search model's part of the report."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.model import Result
from sojourn.models.search.estimate import DETAIL_FILE
from sojourn.models.search.outcomes import SIZES
from sojourn.models.search.questions import ESTIMATED, MODEL_FILE
from sojourn.models.search.terms import Terms
from sojourn.report import charts
from sojourn.report.parts import Chart, Content, Section
from sojourn.report.tables import cell
from sojourn.schemas.search import SearchJob

MAX_ROWS, MAX_NAMED = 40, 5
GLOSSARY = {
    "utility": "what one unit of each term adds to a product's utility, whose noise is a standard logit's",
    "cost": "what one unit of each term adds to the cost formula. A cost of 1 more divides a search's odds by 2.7",
    "weight": "how far customers search where they expect most utility (towards 1) and not where it is cheap (0)",
    "utility_sd": "the standard deviation of a utility coefficient over customers",
    "cost_sd": "the standard deviation of a cost coefficient over customers",
}
MODELS = {
    "model": "this model",
    "weight_0": "weight 0",
    "weight_half": "weight ½",
    "full_information": "full information",
    "conditional_logit": "logit on observed sets",
}
ECONOMICS = {
    "elasticity": "own-price elasticity, search responding",
    "elasticity_fixed_sets": "own-price elasticity, sets fixed",
    "weighted_elasticity": "the same by sales, search responding",
    "weighted_elasticity_fixed_sets": "the same by sales, sets fixed",
    "markup": "markup",
    "marginal_cost": "marginal cost",
    "gross_surplus": "consumer surplus before search costs",
}
SCORES = {
    "log_loss": "purchase log loss",
    "auc": "purchase AUC",
    "search_log_loss": "search log loss",
    "search_auc": "search AUC",
    "joint_log_loss": "joint log loss",
}


def report(job: SearchJob, result: Result) -> Content:
    terms, detail = ESTIMATED.validate_json(result.files[MODEL_FILE]).terms, json.loads(result.files[DETAIL_FILE])
    trust = [_method(job, terms, result.fit)]
    trust += [_sizes(detail["sizes"])] if detail["sizes"] else []
    trust += [_holdout(result.holdout)] if result.holdout else []
    sections = [_effects(result.estimates)]
    sections += [_profile(result, detail["profile"])] if detail["profile"] else []
    sections += [_beside(terms, result.estimates, detail["rivals"])] if terms.cost and job.fit.compare else []
    sections += [_economics(terms, result.fit["economics"], detail["rivals"])] if _prices_work(result.fit) else []
    return Content(
        title="Where customers look, and what they buy" if terms.cost else "What customers buy, if they see everything",
        findings=list(_findings(terms, result)),
        trust=trust,
        detail=sections,
        glossary=GLOSSARY,
    )


def _prices_work(fit: dict[str, Any]) -> bool:
    return bool((fit.get("economics", {}).get("elasticity") or 0) < 0)


def _findings(terms: Terms, result: Result) -> Iterator[str]:
    estimates, fit = result.estimates, result.fit
    for row in estimates[estimates["parameter"] == "weight"].to_dict("records"):
        yield _weight_finding(terms, row, fit.get("weight_tests", {}))
    for parameter, subject in (("utility", "A product's appeal"), ("cost", "The cost of searching a firm")):
        rows = estimates[(estimates["parameter"] == parameter) & (estimates["term"] != "Intercept")]
        rows = rows.iloc[np.argsort(-(rows["estimate"] / rows["se"]).abs().to_numpy())]
        sides = {"rises": rows[rows["lower"] > 0], "falls": rows[rows["upper"] < 0]}
        clauses = [f"{verb} with {_listed(side)}" for verb, side in sides.items() if len(side)]
        if len(rows):
            yield f"{subject} {'; it '.join(clauses) or 'depends clearly on none of its terms'}."
    yield from _cost_findings(fit, estimates)
    if _prices_work(fit):
        economics = fit["economics"]
        seen, unseen = -economics["elasticity"], -economics["elasticity_fixed_sets"]
        rest = (
            f" if customers know of it before they search, and {unseen:.2f}% if they find out after"
            if terms.cost
            else ""
        )
        yield f"A price rise of 1% costs the average product {seen:.2f}% of its sales{rest}."
        if economics["markup"] is not None:
            price, markup = cell(economics["price"]), cell(economics["markup"])
            yield f"If sellers maximise profit, {markup} of the mean price of {price} is markup over marginal cost."
    elif not terms.has_price:
        yield 'Utility has no column "price", so there are no price elasticities, markups or costs in money.'


def _cost_findings(fit: dict[str, Any], estimates: pd.DataFrame) -> Iterator[str]:
    effects = fit.get("economics", {}).get("cost_effects", {})
    money = fit["economics"].get("search_costs", {}) if _prices_work(fit) else {}
    clear = estimates[(estimates["parameter"] == "cost") & (estimates["lower"] * estimates["upper"] > 0)]
    for term in [term for term in clear["term"] if term in effects and term != "Intercept"][:MAX_NAMED]:
        verb, change = "lowers" if effects[term] < 0 else "raises", 100 * abs(np.expm1(effects[term]))
        text = f"One more unit of {term} {verb} a firm's sales by about {cell(float(f'{change:.2g}'))}%"
        if term in money:
            text += f". A unit acts like a price {'rise' if money[term] > 0 else 'cut'} of {cell(abs(money[term]))}"
        yield f"{text}."


def _weight_finding(terms: Terms, row: dict[Any, Any], tests: dict[str, dict[str, float]]) -> str:
    if terms.weight is not None:
        return f"The weight of expected utility in the choice of where to search was fixed at {terms.weight:g}."
    interval = f" (95% interval {row['lower']:.3f} to {row['upper']:.3f})" if pd.notna(row["lower"]) else ""
    weight = f"{row['estimate']:.3f}{interval}"
    text = f"In choosing where to search, customers put a weight of {weight} on expected utility, the rest on cost."
    if "weight_0" in tests:
        is_search = tests["weight_0"]["p_value"] < 0.05
        text += " They do look where they expect to buy." if is_search else " Cost alone could explain where they look."
    return text


def _listed(rows: pd.DataFrame) -> str:
    named = [f"{term} ({cell(value)})" for term, value in zip(rows["term"], rows["estimate"], strict=True)]
    return ", ".join(named[:MAX_NAMED]) + (f" and {len(named) - MAX_NAMED} more" if len(named) > MAX_NAMED else "")


def _method(job: SearchJob, terms: Terms, fit: dict[str, Any]) -> Section:
    parts = []
    if terms.source != "markets":
        parts.append(f"The log likelihood of {fit['searches']:,} searches is {fit['log_likelihood']:,.2f}.")
    if terms.source != "options":
        how = (
            "GMM"
            if terms.source == "markets" and terms.labels
            else "two-stage least squares"
            if terms.instruments
            else "least squares"
        )
        parts.append(f"The shares of {fit['markets']:,} markets were inverted, and mean utility was fitted by {how}.")
    for term, statistic in fit.get("first_stage_f", {}).items():
        parts.append(f"The instruments' F statistic for {term} is {statistic:,.1f}; below 10 they would be weak.")
    if "overidentification" in fit:
        parts.append(f"Hansen's test that the instruments agree has p = {cell(fit['overidentification']['p_value'])}.")
    if "starts_agreeing" in fit:
        parts.append(f"{fit['starts_agreeing']} of {job.fit.starts} starts reached the best peak.")
    errors = {
        "bootstrap": f"from {fit.get('replicates')} bootstrap replicates",
        "clustered": f"clustered by {job.spec.cluster}",
    }
    parts.append(f"Standard errors are {errors.get(fit['errors'], fit['errors'])}.")
    return Section("How it was fitted", [" ".join(parts)])


def _sizes(sizes: dict[str, list[float]]) -> Section:
    series = {name: pd.DataFrame({"x": SIZES, "y": 100 * np.array(values[:-1])}) for name, values in sizes.items()}
    draw = partial(charts.lines, series, "firms searched", "% of searches")
    observed, predicted = sizes["observed"][-1], sizes["predicted"][-1]
    text = f"Customers searched {observed:.2f} firms on average, and the model predicts {predicted:.2f}."
    caption = "A gap here suggests that search costs differ between customers: try spec.random_cost."
    return Section(
        "Number of firms searched", [text], [Chart("searches", "Observed and predicted searches", caption, draw)]
    )


def _holdout(holdout: dict[str, Any]) -> Section:
    rows = [
        {"model": MODELS[name]} | {SCORES[key]: f"{scores[key]:.4f}" for key in SCORES if scores.get(key) is not None}
        for name, scores in holdout.items()
    ]
    text = (
        "On customers left out of the fit. A lower log loss and a higher AUC are better. The joint log loss is that of "
        "a customer's whole set and purchase; the others are for each option."
    )
    return Section("Holdout", [text], table=pd.DataFrame(rows).fillna(""))


def _effects(estimates: pd.DataFrame) -> Section:
    found = []
    for parameter, title in (("utility", "What customers like"), ("cost", "What makes a search costly")):
        rows = estimates[(estimates["parameter"] == parameter) & (estimates["term"] != "Intercept")].head(MAX_ROWS)
        if len(rows):
            draw = partial(charts.intervals, rows, list(rows["term"]), f"{parameter} for one unit of the term")
            found.append(Chart(parameter, title, "Estimates with 95% intervals.", draw))
    return Section("Effects", charts=found)


def _profile(result: Result, profile: list[list[float]]) -> Section:
    weight = result.estimates.loc[result.estimates["parameter"] == "weight", "estimate"].item()
    points = pd.DataFrame([*profile, [weight, result.fit["log_likelihood"]]], columns=["x", "y"]).sort_values("x")
    points["y"] -= result.fit["log_likelihood"]
    draw = partial(charts.lines, {"profile": points}, "weight", "log likelihood, less that of the fit")
    chart = Chart("profile", "Likelihood profile of the weight", "At each weight, all else is fitted again.", draw)
    tests = [
        {"against": MODELS[name], "likelihood ratio": test["statistic"], "p-value": test["p_value"]}
        for name, test in result.fit.get("weight_tests", {}).items()
    ]
    text = "At 0, what a firm sells has no bearing on who searches it. At ½, a search cost acts like lower utility."
    return Section("The weight", [text], [chart], pd.DataFrame(tests) if tests else None)


def _beside(terms: Terms, estimates: pd.DataFrame, rivals: dict[str, Any]) -> Section:
    columns = {}
    for name, table in (
        {"model": estimates} | {name: pd.DataFrame(one["estimates"]) for name, one in rivals.items()}
    ).items():
        columns[MODELS[name]] = {
            row["term"] if row["parameter"] == "utility" else f"sd of {row['term']}": cell(row["estimate"])
            + (f" ({cell(row['se'])})" if pd.notna(row["se"]) else "")
            for row in table[table["parameter"].str.startswith("utility")].to_dict("records")
        }
    text = ["Utility coefficients, with standard errors. Full information lets everyone see every firm."]
    expected = ["full_information"]
    if terms.source != "markets":
        expected.append("conditional_logit")
        text[0] += " The logit on observed sets uses only the choice among the firms searched, and no instruments."
    text += [f"The fit of {MODELS[name]} has no proper peak on these data." for name in expected if name not in rivals]
    table = pd.DataFrame(columns).fillna("").head(MAX_ROWS).rename_axis("term").reset_index()
    return Section("Beside simpler models", text, table=table)


def _economics(terms: Terms, own: dict[str, Any], rivals: dict[str, Any]) -> Section:
    models = {"model": own} | {name: one["economics"] for name, one in rivals.items()}
    table = pd.DataFrame(
        {MODELS[name]: {key: values.get(key) for key in ECONOMICS} for name, values in models.items()}, dtype=float
    )
    text = ["Means over products, in the units of price. Surplus is per consumer."]
    if terms.cost:
        text[0] += (
            " Search responds to a price that customers know beforehand. Sets are fixed for one that they see only "
            "once they have searched, which is what markups assume."
        )
        if "conditional_logit" in rivals:
            text[0] += " The logit on observed sets covers only the options that were searched."
        table = table.rename(index=ECONOMICS)
    else:
        table = table[~table.index.str.endswith("fixed_sets")].rename(index=lambda key: ECONOMICS[key].split(",")[0])
    return Section("Prices", text, table=table.rename_axis("mean").reset_index())
