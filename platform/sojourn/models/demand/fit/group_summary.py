"""The parts of one group's summary that describe its candidates, its splines and its family."""

import numpy as np

from sojourn.models.demand.estimation.candidates import NO_INFLATION, Selection
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.models.demand.fitted import CandidateSummary, GroupSummary, SplineSummary
from sojourn.statistics.arrays import Floats


def add_optional_keys(selection: Selection, summary: GroupSummary) -> None:
    """Add κ, the sizes of the absorbed terms and the inflation, each where the fit has it."""
    if selection.fits_family:
        summary["overdispersion"] = selection.chosen.overdispersion
    if absorbed := selection.encoding.absorbed:
        summary["absorbed"] = {term.name: len(term.levels) for term in absorbed}
    if (inflation := selection.inflation) != NO_INFLATION:
        summary["inflation"] = {"dispersion": inflation.dispersion, "design_effect": inflation.design_effect}


def summarise_candidate(fit: PenalisedFit) -> CandidateSummary:
    """One row of the table from which the number of segments is chosen."""
    return {
        "converged": bool(fit.converged),
        "segments": fit.segments,
        "log_likelihood": fit.log_likelihood,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "bic": fit.bic,
    }


def summarise_splines(selection: Selection, curvature: Floats) -> list[SplineSummary]:
    """Each spline's smoothing, from the penalised curvature F + P. A coefficient's df is its entry of (F + P)⁻¹F."""
    chosen = selection.chosen
    problem = selection.problem(chosen)
    by_coefficient = problem.parameters(1 - np.diag(np.linalg.solve(curvature, problem.penalty.at(chosen.smoothing))))
    parts = [("baseline", selection.encoding.baseline, by_coefficient.baseline[None])]
    if chosen.segments > 1:
        parts.append(("mix", selection.encoding.mix, by_coefficient.mix))
    weights = iter((10**chosen.smoothing).tolist())
    summaries = []
    for part, basis, degrees_of_freedom in parts:
        for spline, span in zip(basis.splines, basis.spans, strict=True):
            summary: SplineSummary = {
                "part": part,
                "term": spline.text,
                "k": spline.size,
                "degrees_of_freedom": degrees_of_freedom[:, span].sum(axis=1).mean(),
                "penalty": next(weights),
            }
            summaries.append(summary)
    return summaries
