"""The report's sections on each group: its segments, its curves and its same-day dependence."""

from functools import partial
from typing import NamedTuple

import pandas as pd

from sojourn.models.demand.data.groups import label
from sojourn.models.demand.estimation.copula.vectors import ALL
from sojourn.models.demand.fitted import DependenceSummary
from sojourn.models.demand.report import charts
from sojourn.models.demand.report.groups import MAX_DETAILED, MAX_LISTED, Group, largest
from sojourn.models.demand.warnings import SMALL_SHARE
from sojourn.report import sections
from sojourn.report.parts import Chart, Section
from sojourn.schemas.demand import DemandJob

MAX_HEAT_MAPS = 12


class CurveChart(NamedTuple):
    """The wording of the chart of one kind of curve."""

    title: str
    caption: str
    unit: str
    reference: float | None = None  # a level to mark with a line


CURVE_CHARTS = {
    "bookings": CurveChart("The booking curve", "Means over the rows, at their own prices.", "bookings per row"),
    "elasticity": CurveChart("Elasticity", "At the prices charged. Below −1, a rise loses revenue.", "elasticity", -1),
    "share": CurveChart("The mix of segments", "Segment 1 is the least sensitive to price.", "share of bookings"),
    "baseline": CurveChart(
        "The baseline's smooth terms", "With all else equal, at a price of zero.", "effect on log rate", 0
    ),
    "mix": CurveChart(
        "The mix's smooth terms",
        "Against the last segment, with all else equal, at a price of zero.",
        "effect on log odds",
        0,
    ),
    "first_stage": CurveChart(
        "The first stage's smooth terms", "With the instrument held fixed.", "effect on log price", 0
    ),
}


def groups_section(groups: list[Group]) -> Section:
    """A forest plot of the groups' elasticities."""
    shown = largest(groups, MAX_LISTED)
    rows = pd.DataFrame([group.row("elasticity") for group in shown])
    rows = rows.assign(group=[group.name for group in shown]).sort_values("estimate")
    chart = sections.forest_chart(
        "groups", "Elasticity by group", rows, list(rows["group"]), "elasticity", "With 95% intervals."
    )
    text = [f"The {MAX_DETAILED} groups with the most rows follow in detail."] if len(groups) > MAX_DETAILED else []
    return Section("Groups", text, [chart])


def segments_section(job: DemandJob, group: Group) -> Section:
    """A table of each segment's share, elasticity and price effect."""
    rows = []
    for k in group.segments:
        row: dict[str, int | str] = {"segment": k}
        if len(group.segments) > 1:
            row["share of bookings"] = group.row("share", k).text(".0%")
            row["elasticity"] = group.row("elasticity", k).text()
        else:
            row["elasticity"] = group.row("elasticity").text()
        row["price effect"] = group.row("price", k).text("#.3g")
        if job.spec.instrument:
            row["without the instrument"] = f"{group.row('price_uncorrected', k).estimate:#.3g}"
        rows.append(row)
    text = "The price effect is on log bookings, for one unit of currency. In brackets are 95% intervals."
    if group.summary.get("lacks_zeros"):
        text += " Do not use these figures: they are biased towards zero, since the days with no sales are missing."
    return Section(group.titled("Segments"), [text], table=pd.DataFrame(rows))


def curves_section(group: Group, curves: pd.DataFrame) -> Section:
    """A chart of each kind of curve that the group has among `Fitted.curves`."""
    own = curves[curves["group"] == group.name]
    drawn = []
    for name, chart in CURVE_CHARTS.items():
        if name in ("baseline", "mix") and _has_tiny_segment(group):  # which would rule the curve at a price of zero
            continue
        rows = own[own["curve"].isin([name, "observed"] if name == "bookings" else [name])]
        if len(rows):
            draw = partial(charts.bands, rows, chart.unit, chart.reference)
            drawn.append(Chart(label(group.name, name), chart.title, f"{chart.caption} Bands are 95% intervals.", draw))
    return Section(group.titled("Along each smooth term"), charts=drawn)


def dependence_section(group: Group, dependence: DependenceSummary) -> Section:
    """Heat maps of the copula's correlations, overall and by stratum, and the convergence of its chains."""
    spearman = group.estimates[group.estimates["parameter"] == "spearman"]
    tables = {stratum: spearman[spearman["group"] == label(group.name, stratum)] for stratum in dependence["strata"]}
    estimated = [stratum for stratum, table in tables.items() if len(table)]
    subsets = [stratum for stratum in estimated if stratum != ALL][:MAX_HEAT_MAPS]

    def heat_maps(name: str, title: str, strata: list[str]) -> Chart:
        caption = "The diagonal is for two flights in one slot. A cell is blank if its 95% interval holds zero."
        draw = partial(charts.correlations, {stratum: tables[stratum] for stratum in strata}, dependence["slots"])
        return Chart(label(group.name, name), title, caption, draw)

    drawn = []
    if ALL in estimated:
        drawn.append(heat_maps("correlations", "Correlation between slots", [ALL]))
    if subsets:
        drawn.append(heat_maps("correlations_by_stratum", "The same, by days to departure and kind of day", subsets))
    text = f"{dependence['chains']} chains of the Gaussian copula ran {dependence['sweeps']:,} sweeps each."
    if dependence["max_r_hat"]:
        text += (
            f" The largest R-hat is {dependence['max_r_hat']:.3f}, and the least effective size "
            f"{dependence['min_ess']:,.0f}."
        )
    return Section(group.titled("Same-day dependence"), [text], drawn)


def _has_tiny_segment(group: Group) -> bool:
    return len(group.segments) > 1 and any(group.row("share", k).estimate < SMALL_SHARE for k in group.segments)
