"""The model's part of the report."""

import numpy as np

from sojourn.modelling.model import Result
from sojourn.modelling.summary import FitSummary
from sojourn.report import sections
from sojourn.report.parts import Content, Section
from sojourn_conversion.inputs import ConversionJob


def report(job: ConversionJob, result: Result[FitSummary]) -> Content:
    """A finding for each term, the holdout, the chains and a forest plot."""
    effects = result.estimates.query("parameter == 'effect' and term != 'Intercept'")
    odds_ratios = np.exp(effects[["estimate", "lower", "upper"]].to_numpy())
    findings = [
        f"One unit of {term} multiplies the odds of converting by {ratio:.2f} ({lower:.2f} to {upper:.2f})."
        for term, (ratio, lower, upper) in zip(effects["term"], odds_ratios, strict=True)
    ]
    sigma = result.posterior["posterior"]["customer_sd"].to_numpy()
    findings.append(f"Between customers, the log odds have a standard deviation of {sigma.mean():.2f}.")
    trust = [sections.convergence_section(result.fit, {"customer_sd": sigma}, "The spread between customers")]
    if result.holdout:
        scores = sections.labelled(result.holdout, {"constant": "a constant rate"})
        trust.append(Section("Holdout", table=sections.holdout_table(scores, {"log_loss": "log loss", "auc": "AUC"})))
    caption = "Posterior means and 95% intervals. These are associations."
    forest = sections.forest_chart("effects", "Effects", effects, list(effects["term"]), "change in log odds", caption)
    return Content("What makes a visit convert", findings, trust, [Section("Covariates", charts=[forest])])
