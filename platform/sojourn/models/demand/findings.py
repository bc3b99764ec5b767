"""The demand model's part of the report."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sojourn.modelling.model import Result
from sojourn.models.demand import drawing
from sojourn.models.demand.cautions import SMALL_SHARE
from sojourn.models.demand.cells import label
from sojourn.models.demand.estimate import CURVES, RESIDUALS
from sojourn.models.demand.vectors import ALL
from sojourn.report import charts
from sojourn.report.parts import Chart, Content, Section
from sojourn.schemas.demand import DemandJob

MAX_DETAILED, MAX_LISTED, MAX_MAPS = 4, 40, 12
MIN_ROWS = 50  # behind a point of the residuals' chart
GLOSSARY = {
    "elasticity": "the percent change in bookings when all prices rise by 1%; over all bookings, and in each segment",
    "price": "the change in a segment's log bookings when the price rises by one unit of currency",
    "share": "each segment's share of the expected bookings, at the prices charged",
    "control": "the change in a segment's log bookings for each unit by which the price exceeds its expectation",
    "baseline": "effects on the log booking rate at a price of zero",
    "mix": "effects on a segment's log odds against the last segment, at a price of zero",
    "first_stage": "effects on the log price",
    "elasticity_uncorrected": "the elasticity if the instrument is left out",
    "price_uncorrected": "the price effects if the instrument is left out",
    "spearman": "the rank correlation of two flights' latent demand, for bookings made on one day",
}
CURVE_CHARTS: dict[str, tuple[str, str, str, float | None]] = {  # title, caption, unit, a level to mark
    "bookings": ("The booking curve", "Means over the rows, at their own prices.", "bookings per row", None),
    "elasticity": ("Elasticity", "At the prices charged. Below −1, a rise loses revenue.", "elasticity", -1),
    "share": ("The mix of segments", "Segment 1 is the least sensitive to price.", "share of bookings", None),
    "baseline": ("The baseline's smooth terms", "With all else equal, at a price of zero.", "effect on log rate", 0),
    "first_stage": ("The first stage's smooth terms", "With the instrument held fixed.", "effect on log price", 0),
}


@dataclass(frozen=True)
class Group:
    """One group's share of a result."""

    name: str
    fit: dict[str, Any]
    estimates: pd.DataFrame

    def row(self, parameter: str, segment: int | str = "") -> dict[Any, Any]:
        rows = self.estimates[self.estimates["parameter"] == parameter]
        return rows[rows["group"] == label(self.name, segment)].to_dict("records")[0]

    def titled(self, title: str) -> str:
        return f"{title}: {self.name}" if self.name else title


def report(job: DemandJob, result: Result) -> Content:
    groups = [Group(name, fit, result.estimates) for name, fit in result.fit.get("groups", {"": result.fit}).items()]
    detailed = sorted(groups, key=lambda group: -group.fit["rows"])[:MAX_DETAILED]
    curves = pd.DataFrame(json.loads(result.files[CURVES]))
    detail = [_groups(groups)] if job.spec.by else []
    for group in detailed:
        detail += [_segments(job, group), *_curves(group, curves), *_dependence(group, result)]
    return Content(
        title="How bookings respond to price",
        findings=list(_findings(job, groups, result)),
        trust=[*_holdout(result), _identification(job, groups), _choice(job, groups), _residuals(job, result)],
        detail=detail,
        glossary=GLOSSARY,
    )


def _with_interval(row: dict[Any, Any], form: str = "z.2f") -> str:
    return f"{row['estimate']:{form}} ({row['lower']:{form}} to {row['upper']:{form}})"


def _findings(job: DemandJob, groups: list[Group], result: Result) -> Iterator[str]:
    if len(groups) > 1:
        ranked = sorted(groups, key=lambda group: group.row("elasticity")["estimate"])
        ends = [f"{_with_interval(group.row('elasticity'))} for {group.name}" for group in (ranked[0], ranked[-1])]
        yield f"Over {len(groups)} groups, the price elasticity runs from {ends[0]} to {ends[1]}, with 95% intervals."
        elastic = sum(group.row("elasticity")["upper"] < -1 for group in groups)
        inelastic = sum(group.row("elasticity")["lower"] > -1 for group in groups)
        yield f"A small rise in all prices would clearly lower revenue in {elastic}, and raise it in {inelastic}."
    else:
        yield from _findings_of_one(job, groups[0])
    if not job.spec.instrument:
        yield (
            "There is no instrument, so price is taken as exogenous. If prices rise when demand does, for reasons "
            "that the formulas miss, customers are more sensitive than is shown here."
        )
    spearman = result.estimates[result.estimates["parameter"] == "spearman"]
    if len(overall := spearman[spearman["group"].isin([label(group.name, ALL) for group in groups])]):
        yield (
            f"Bookings made on one day for flights of one day have Spearman correlations from "
            f"{overall['estimate'].min():z.2f} to {overall['estimate'].max():z.2f}, beyond what the model explains."
        )


def _findings_of_one(job: DemandJob, group: Group) -> Iterator[str]:
    row, count, pricing = group.row("elasticity"), group.fit["segments"], group.fit["pricing"]
    revenue = "lower" if row["upper"] < -1 else "raise" if row["lower"] > -1 else "not clearly change"
    yield (
        f"A rise of 1% in all prices changes bookings by {row['estimate']:+.2f}% (95% interval {row['lower']:+.2f}% to "
        f"{row['upper']:+.2f}%), and so would {revenue} revenue."
    )
    if count > 1:
        parts = [
            f"{share:.0%} of the bookings have an elasticity of {group.row('elasticity', k)['estimate']:z.2f}"
            for k in range(1, count + 1)
            if (share := group.row("share", k)["estimate"]) >= SMALL_SHARE
        ]
        rest = "; the rest are too few to describe" * (len(parts) < count)
        yield f"Customers fall into {count} segments: {'; '.join(parts)}{rest}."
    if job.spec.instrument:
        naive = group.row("elasticity_uncorrected")["estimate"]
        yield f"Without the instrument, the elasticity would be put at {naive:z.2f} in place of {row['estimate']:z.2f}."
    aim = "margin" if job.spec.cost else "revenue"
    if pricing["at_highest"] + pricing["at_lowest"] > 0.5:
        end = max(("highest", "lowest"), key=lambda end: pricing[f"at_{end}"])
        yield (
            f"For {pricing[f'at_{end}']:.0%} of the rows, the price that maximises {aim} is the {end} seen. Read that "
            "as a direction and not as a price: the model knows neither capacity nor competitors."
        )
    elif pricing["margin"] > 0:
        yield (
            f"The prices that maximise {aim} average {pricing['best_price']:,.2f}, against {pricing['price']:,.2f} "
            f"charged. They would add {pricing['best_margin'] / pricing['margin'] - 1:.0%}, if capacity never ran out "
            "and competitors did not respond."
        )


def _holdout(result: Result) -> Iterator[Section]:
    if not result.holdout:
        return
    names = {"model": "this model", "poisson": "Poisson regression", "xgboost": "XGBoost"}
    rows = []
    for key, name in names.items():
        scores, gap = result.holdout[key], ""
        if key != "model":
            low, high = scores["intervals"]["deviance_above_model"]
            gap = _with_interval({"estimate": scores["deviance_above_model"], "lower": low, "upper": high}, "+.4f")
        rows.append((name, scores["deviance"], gap, scores["predicted_rate"]))
    scores = result.holdout["model"]
    text = (
        f"Whole flights with {scores['rows']:,} rows were held out; they had {scores['observed_rate']:.3f} bookings "
        "per row. A lower deviance is better. The Poisson regression has the same baseline and one price effect. "
        "XGBoost sees the same columns as the model. It may forecast better, but gives no elasticity."
    )
    columns = ["forecast", "mean deviance", "above this model's (95% interval)", "bookings per row"]
    yield Section("Held-out flights", [text], table=pd.DataFrame(rows, columns=columns))


def _identification(job: DemandJob, groups: list[Group]) -> Section:
    fits = [group.fit for group in groups]
    replicates, failed = (sum(fit[name] for fit in fits) for name in ("replicates", "failed_replicates"))
    method = (
        f"a bootstrap over “{job.spec.cluster}”, with {replicates:,} replicates, of which {failed:,} failed"
        if any(fit["intervals"] == "bootstrap" for fit in fits)
        else f"standard errors clustered by “{job.spec.cluster}”"
    )
    text = [f"Intervals are from {method}. They take the number of segments and the smoothing as given."]
    if job.dependence and job.spec.cluster != job.dependence.departure:
        text.append(
            "They also take flights as independent. Where bookings of one day are correlated, those for effects of the "
            f"day are too narrow: set spec.cluster to “{job.dependence.departure}” to allow for it."
        )
    if not job.spec.instrument:
        return Section("Intervals", text)
    text.append(
        f"The instrument is {job.spec.instrument}. It must move the price, which an F of 10 or more shows, and must "
        "have no other link to demand, which no data can show. The intervals allow for the first stage's error."
    )
    rows = [
        {
            "group": group.name,
            "clustered F": round(group.fit["first_stage"]["f"], 1),
            "partial R²": group.fit["first_stage"]["partial_r_squared"],
            "elasticity": _with_interval(group.row("elasticity")),
            "without the instrument": _with_interval(group.row("elasticity_uncorrected")),
        }
        for group in groups[:MAX_LISTED]
    ]
    return Section("Intervals and the instrument", text, table=_table(job, rows))


def _choice(job: DemandJob, groups: list[Group]) -> Section:
    rows = [
        {
            "group": group.name,
            "segments": one["segments"],
            "log likelihood": one["log_likelihood"],
            "effective df": one["degrees_of_freedom"],
            "BIC": one["bic"],
            "note": ", ".join(
                ["chosen"] * (one["segments"] == group.fit["segments"]) + ["not converged"] * (not one["converged"])
            ),
        }
        for group in groups[:MAX_LISTED]
        for one in group.fit["candidates"]
    ]
    text = ["The lowest BIC decides the smoothing of each spline, and then the number of segments."]
    if len(job.spec.segments) > 1 and any(group.fit["segments"] == max(job.spec.segments) for group in groups):
        text.append("The largest number tried was chosen, so more may fit better still.")
    return Section("The number of segments", text, table=_table(job, rows))


def _residuals(job: DemandJob, result: Result) -> Section:
    means, dispersion = pd.DataFrame(json.loads(result.files[RESIDUALS])), result.fit["dispersion"]
    text = f"The Pearson dispersion is {dispersion:.2f}; Poisson counts have 1."
    if dispersion > 1.2:
        text += " The intervals allow for the excess. BIC does not, and so leans to more segments and rougher curves."
    shown = means[means["rows"] >= min(MIN_ROWS, means["rows"].max())]
    caption = "Rows are grouped by expected bookings. If the model is right, both lie along 1."
    return Section("Residuals", [text], [Chart("residuals", "Residuals", caption, partial(drawing.residuals, shown))])


def _table(job: DemandJob, rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows).drop(columns=[] if job.spec.by else ["group"])


def _groups(groups: list[Group]) -> Section:
    shown = sorted(groups, key=lambda group: -group.fit["rows"])[:MAX_LISTED]
    rows = pd.DataFrame([group.row("elasticity") for group in shown]).sort_values("estimate")
    draw = partial(charts.intervals, rows, list(rows["group"]), "elasticity")
    text = [f"The {MAX_DETAILED} groups with the most rows follow in detail."] if len(groups) > MAX_DETAILED else []
    return Section("Groups", text, [Chart("groups", "Elasticity by group", "With 95% intervals.", draw)])


def _segments(job: DemandJob, group: Group) -> Section:
    count, rows = group.fit["segments"], []
    for k in range(1, count + 1):
        row: dict[str, Any] = {"segment": k}
        row |= {"share of bookings": _with_interval(group.row("share", k), ".0%")} if count > 1 else {}
        row["elasticity"] = _with_interval(group.row("elasticity", k if count > 1 else ""))
        row["price effect"] = _with_interval(group.row("price", k), "#.3g")
        if job.spec.instrument:
            row["without the instrument"] = f"{group.row('price_uncorrected', k)['estimate']:#.3g}"
        rows.append(row)
    text = "The price effect is on log bookings, for one unit of currency. In brackets are 95% intervals."
    return Section(group.titled("Segments"), [text], table=pd.DataFrame(rows))


def _curves(group: Group, curves: pd.DataFrame) -> Iterator[Section]:
    if curves.empty:
        return
    own, drawn = curves[curves["group"] == group.name], []
    for name, (title, caption, unit, mark) in CURVE_CHARTS.items():
        if name == "baseline" and _has_a_sliver(group):  # which would rule the curve at a price of zero
            continue
        if len(rows := own[own["curve"].isin([name, "observed"] if name == "bookings" else [name])]):
            draw = partial(drawing.bands, rows, unit, mark)
            drawn.append(Chart(label(group.name, name), title, f"{caption} Bands are 95% intervals.", draw))
    yield Section(group.titled("Along each smooth term"), charts=drawn)


def _has_a_sliver(group: Group) -> bool:
    count = group.fit["segments"]
    return count > 1 and any(group.row("share", k)["estimate"] < SMALL_SHARE for k in range(1, count + 1))


def _dependence(group: Group, result: Result) -> Iterator[Section]:
    chains, spearman = result.fit.get("dependence"), result.estimates[result.estimates["parameter"] == "spearman"]
    if not chains:
        return
    tables = {part: spearman[spearman["group"] == label(group.name, part)] for part in chains["strata"]}
    parts = dict([(part, table) for part, table in tables.items() if len(table) and part != ALL][:MAX_MAPS])
    caption = "The diagonal is for two flights in one slot. A cell is blank if its 95% interval holds zero."
    maps = [
        Chart(label(group.name, name), title, caption, partial(drawing.correlations, strata, chains["slots"]))
        for name, title, strata in (
            ("correlations", "Correlation between slots", {ALL: tables[ALL]} if len(tables[ALL]) else {}),
            ("correlations_by_stratum", "The same, by days to departure and kind of day", parts),
        )
        if strata
    ]
    text = f"{chains['chains']} chains of the Gaussian copula ran {chains['sweeps']:,} sweeps each."
    if chains["max_r_hat"]:
        text += (
            f" The largest R-hat is {chains['max_r_hat']:.3f}, and the least effective size {chains['min_ess']:,.0f}."
        )
    yield Section(group.titled("Same-day dependence"), [text], maps)
