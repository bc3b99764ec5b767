"""The sentences at the top of the report."""

from collections.abc import Iterator

import pandas as pd

from sojourn.models.demand.data.groups import about_group, label
from sojourn.models.demand.estimation.copula.vectors import ALL
from sojourn.models.demand.report.groups import Group
from sojourn.models.demand.warnings import SMALL_SHARE, WEAK_F
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import quoted


def findings(job: DemandJob, groups: list[Group], estimates: pd.DataFrame) -> list[str]:
    """The main results, a sentence or two each."""
    usable = [group for group in groups if not _fault(group)]
    sentences = []
    if len(usable) > 1:
        sentences = _across_groups(usable)
    elif usable:
        sentences = [about_group(usable[0].name, sentence) for sentence in _of_one_group(job, usable[0])]
    sentences += _withheld(groups)
    if not job.spec.instrument:
        sentences.append(
            "There is no instrument, so price is taken as exogenous. If prices rise when demand does, for reasons "
            "that the formulas miss, customers are more sensitive than is shown here."
        )
    spearman = estimates[estimates["parameter"] == "spearman"]
    overall = spearman[spearman["group"].isin([label(group.name, ALL) for group in groups])]["estimate"]
    if len(overall):
        sentences.append(
            "Bookings made on one day for flights of one day have Spearman correlations from "
            f"{overall.min():z.2f} to {overall.max():z.2f}, beyond what the model explains."
        )
    return sentences


def _fault(group: Group) -> str:
    """Why the group's fit supports no advice on prices; or "" if it does."""
    summary = group.summary
    if summary.get("lacks_zeros"):
        return (
            "the days with no sales seem to be missing from the table. Without them, customers look less sensitive to "
            "price than they are. Add those days, with 0 bookings, and fit again"
        )
    if "first_stage" in summary and summary["first_stage"]["f"] < WEAK_F:
        return f"the instrument is weak, with a clustered F under {WEAK_F}. Find a stronger one"
    if group.row("elasticity").estimate > 0:
        return (
            "bookings rise with price in this fit. Either the price has too little effect to be seen, or it follows "
            "something that the model lacks, such as the days to departure"
        )
    return ""


def _withheld(groups: list[Group]) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for group in groups:
        if fault := _fault(group):
            names.setdefault(fault, []).append(group.name)
    for fault, own in names.items():
        whose = f" for {quoted(own, 5)}" if any(own) else ""
        yield f"No elasticity or best price is given{whose}, since {fault}."


def _across_groups(groups: list[Group]) -> list[str]:
    elasticities = {group.name: group.row("elasticity") for group in groups}
    ranked = sorted(elasticities, key=lambda name: elasticities[name].estimate)
    lowest, highest = (f"{elasticities[name].text()} for {name}" for name in (ranked[0], ranked[-1]))
    elastic = sum(elasticity.upper < -1 for elasticity in elasticities.values())
    inelastic = sum(elasticity.lower > -1 for elasticity in elasticities.values())
    return [
        f"Over {len(groups)} groups, the price elasticity runs from {lowest} to {highest}, with 95% intervals.",
        f"A small rise in all prices would clearly lower revenue in {elastic}, and raise it in {inelastic}.",
    ]


def _of_one_group(job: DemandJob, group: Group) -> Iterator[str]:
    elasticity = group.row("elasticity")
    if elasticity.upper < -1:
        effect = "lower"
    elif elasticity.lower > -1:
        effect = "raise"
    else:
        effect = "not clearly change"
    yield (
        f"A rise of 1% in all prices changes bookings by {elasticity.estimate:+.2f}% (95% interval "
        f"{elasticity.lower:+.2f}% to {elasticity.upper:+.2f}%), and so would {effect} revenue."
    )
    if len(group.segments) > 1:
        yield _of_segments(group)
    if job.spec.instrument:
        uncorrected = group.row("elasticity_uncorrected")
        yield (
            f"Without the instrument, the elasticity would be put at {uncorrected.estimate:z.2f} in place of "
            f"{elasticity.estimate:z.2f}."
        )
    yield from _of_best_prices(group.summary["pricing"], "margin" if job.spec.cost else "revenue")


def _of_segments(group: Group) -> str:
    clauses = []
    for k in group.segments:
        share = group.row("share", k).estimate
        if share >= SMALL_SHARE:
            elasticity = group.row("elasticity", k).estimate
            clauses.append(f"{share:.0%} of the bookings have an elasticity of {elasticity:z.2f}")
    if len(clauses) < len(group.segments):
        clauses.append("the rest are too few to describe")
    return f"Customers fall into {len(group.segments)} segments: {'; '.join(clauses)}."


def _of_best_prices(pricing: dict[str, float], objective: str) -> Iterator[str]:
    if pricing["at_highest"] + pricing["at_lowest"] > 0.5:
        bound = "highest" if pricing["at_highest"] >= pricing["at_lowest"] else "lowest"
        yield (
            f"For {pricing[f'at_{bound}']:.0%} of the rows, the price that maximises {objective} is the {bound} seen "
            "for such rows. "
            "Read that as a direction and not as a price: the model knows neither capacity nor competitors."
        )
    elif "gain" in pricing:
        yield (
            f"The prices that maximise {objective} average {pricing['best_price']:,.2f}, against "
            f"{pricing['price']:,.2f} charged. They would add {pricing['gain']:.0%} (95% interval "
            f"{pricing['gain_lower']:z.0%} to {pricing['gain_upper']:z.0%}), if capacity never ran out and competitors "
            "did not respond. Each lies within the prices seen for such rows."
        )
    elif pricing["margin"] > 0:
        yield (
            "This run does not say what the best prices would add, since it lacks the prices seen for each kind of "
            "row. Run the job again to learn that."
        )
