"""The report's sections on how far to rely on the fit."""

from functools import partial

import pandas as pd

from sojourn.modelling.holdout import MODEL, Holdout
from sojourn.models.demand.data.groups import about_group
from sojourn.models.demand.fitted import CandidateSummary
from sojourn.models.demand.report import charts
from sojourn.models.demand.report.groups import MAX_DETAILED, MAX_LISTED, Group
from sojourn.report import sections
from sojourn.report.parts import Chart, Section
from sojourn.schemas.demand import DemandJob, FamilyName

BASELINES = {"poisson": "Poisson regression"}  # beside XGBoost
MIN_ROWS = 50  # behind a point of the residuals' chart
NOTABLE_DISPERSION = 1.2


def holdout_section(holdout: Holdout) -> Section:
    """The deviance of the model and of its baselines on the held-out flights."""
    rows = []
    for name, scores in sections.labelled(holdout, BASELINES).items():
        difference = sections.score_cell(scores, "deviance_above_model", "+.4f")
        rows.append((name, scores["deviance"], difference, scores["predicted_rate"]))
    own = holdout[MODEL]
    text = (
        f"Whole flights with {own['rows']:,} rows were held out; they had {own['observed_rate']:.3f} bookings "
        "per row. A lower deviance is better. The Poisson regression has the same baseline and one price effect. "
        "XGBoost sees the same columns as the model. It may forecast better, but gives no elasticity."
    )
    columns = ["forecast", "mean deviance", "above this model's (95% interval)", "bookings per row"]
    return Section("Held-out flights", [text], table=pd.DataFrame(rows, columns=columns))


def intervals_section(job: DemandJob, groups: list[Group]) -> Section:
    """Where the intervals come from, and the strength of the instrument."""
    method = f"standard errors clustered by “{job.spec.cluster}”"
    if any(group.summary["intervals"] == "bootstrap" for group in groups):
        replicates = sum(group.summary["replicates"] for group in groups)
        failed = sum(group.summary["failed_replicates"] for group in groups)
        method = f"a bootstrap over “{job.spec.cluster}”, with {replicates:,} replicates, of which {failed:,} failed"
    text = [f"Intervals are from {method}. They take the number of segments and the smoothing as given."]
    text += [_of_nuisances(group) for group in groups[:MAX_DETAILED] if _of_nuisances(group)]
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
            "clustered F": round(group.summary["first_stage"]["f"], 1),
            "partial R²": group.summary["first_stage"]["partial_r_squared"],
            "elasticity": group.row("elasticity").text(),
            "without the instrument": group.row("elasticity_uncorrected").text(),
        }
        for group in groups[:MAX_LISTED]
    ]
    return Section("Intervals and the instrument", text, table=_by_group(job, pd.DataFrame(rows)))


def selection_section(job: DemandJob, groups: list[Group]) -> Section:
    """The table from which BIC chose the number of segments."""
    rows = []
    for group in groups[:MAX_LISTED]:
        for candidate in group.summary["candidates"]:
            notes = []
            if candidate["segments"] == group.summary["segments"]:
                notes.append("chosen")
            if not candidate["converged"]:
                notes.append("not converged")
            row = {
                "group": group.name,
                "segments": candidate["segments"],
                "log likelihood": candidate["log_likelihood"],
                "effective df": candidate["degrees_of_freedom"],
                "BIC": candidate["bic"],
            }
            if any("inflation" in other.summary for other in groups):
                row["scaled BIC"] = _scaled_bic(group, candidate)
            row["note"] = ", ".join(notes)
            rows.append(row)
    text = [
        "The lowest BIC decides the smoothing of each spline, and then the number of segments. A further segment is "
        "charged at least two degrees of freedom."
    ]
    if any("inflation" in group.summary for group in groups):
        text.append(
            "These bookings vary more than the family says, which would buy segments that are not there. So the "
            "scaled BIC decides, which divides the log likelihood by the dispersion; and more segments must also beat "
            f"fewer in a test at 1% that allows for shocks shared within a “{job.spec.cluster}”."
        )
    if len(job.spec.segments) > 1 and any(group.summary["segments"] == max(job.spec.segments) for group in groups):
        text.append("The largest number tried was chosen, so more may fit better still.")
    return Section("The number of segments", text, table=_by_group(job, pd.DataFrame(rows)))


def residuals_section(bins: pd.DataFrame, dispersion: float, family: FamilyName | None) -> Section:
    """The dispersion, and a chart of `Fitted.residual_bins`."""
    text = f"The Pearson dispersion is {dispersion:.2f}; Poisson counts have 1."
    if family == "negative_binomial":
        text = f"The Pearson dispersion is {dispersion:.2f}, against the negative binomial's own variance."
    if dispersion > NOTABLE_DISPERSION:
        text += " The intervals allow for the excess."
    shown = bins[bins["rows"] >= min(MIN_ROWS, bins["rows"].max())]
    caption = "Rows are grouped by expected bookings. If the model is right, both lie along 1."
    return Section("Residuals", [text], [Chart("residuals", "Residuals", caption, partial(charts.residuals, shown))])


def _of_nuisances(group: Group) -> str:
    """The group's κ and absorbed effects, which have no rows among the estimates; or "" if it has neither."""
    sentences = []
    if "overdispersion" in group.summary:
        sentences.append(
            f"A count with mean λ is negative binomial, with variance λ + {group.summary['overdispersion']:.3g} λ²."
        )
    if absorbed := group.summary.get("absorbed"):
        terms = ", ".join(f"{name} ({levels:,} levels)" for name, levels in absorbed.items())
        sentences.append(f"The baseline absorbs fixed effects of {terms}.")
    return about_group(group.name, " ".join(sentences)) if sentences else ""


def _scaled_bic(group: Group, candidate: CandidateSummary) -> float:
    dispersion = group.summary["inflation"]["dispersion"] if "inflation" in group.summary else 1.0
    return candidate["bic"] + 2 * candidate["log_likelihood"] * (1 - 1 / dispersion)


def _by_group(job: DemandJob, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with its column `group` only if the job has groups."""
    return table if job.spec.by else table.drop(columns="group")
