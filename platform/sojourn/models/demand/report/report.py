"""The order of the demand model's report, and its glossary."""

from sojourn.modelling.model import Result
from sojourn.models.demand.fitted import DemandSummary, Fitted, group_summaries
from sojourn.models.demand.report import detail, trust
from sojourn.models.demand.report.findings import findings
from sojourn.models.demand.report.groups import MAX_DETAILED, Group, largest
from sojourn.report.parts import Content
from sojourn.schemas.demand import DemandJob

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


def report(job: DemandJob, result: Result[DemandSummary]) -> Content:
    """The model's part of the report, from a result that may have been stored by an earlier release."""
    fitted = Fitted.load(result.files)
    groups = [Group(name, summary, result.estimates) for name, summary in group_summaries(result.fit).items()]

    trust_sections = [trust.holdout_section(result.holdout)] if result.holdout else []
    trust_sections += [
        trust.intervals_section(job, groups),
        trust.selection_section(job, groups),
        trust.residuals_section(fitted.residual_bins(), result.fit["dispersion"], job.spec.family),
    ]

    curves = fitted.curves()
    detail_sections = [detail.groups_section(groups)] if job.spec.by else []
    for group in largest(groups, MAX_DETAILED):
        detail_sections.append(detail.segments_section(job, group))
        if not curves.empty:
            detail_sections.append(detail.curves_section(group, curves))
        if dependence := result.fit.get("dependence"):
            detail_sections.append(detail.dependence_section(group, dependence))

    return Content(
        title="How bookings respond to price",
        findings=findings(job, groups, result.estimates),
        trust=trust_sections,
        detail=detail_sections,
        glossary=GLOSSARY,
    )
