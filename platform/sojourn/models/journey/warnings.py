"""The warnings about a finished journey fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sojourn.modelling import convergence
from sojourn.modelling.encoding import missing_value_warnings
from sojourn.modelling.holdout import check_split
from sojourn.modelling.summary import Sizes
from sojourn.models.journey.data.split import SplitCounts
from sojourn.models.journey.encoding.encoding import ColumnMoments, Encoding
from sojourn.models.journey.encoding.levels import Observed
from sojourn.models.journey.fitted import JourneySummary
from sojourn.schemas.journey import JourneyJob
from sojourn.statistics.diagnostics import R_HAT_LIMIT

NO_BASELINES = "No fitted journey buys a product that it had seen, so the holdout has no benchmarks."


def estimate_warnings(job: JourneyJob, estimates: pd.DataFrame, fit: JourneySummary, counts: SplitCounts) -> list[str]:
    """Warnings of slowly mixing parameters, of too few contexts, and of a log too short for its gap."""
    warnings = []
    unconverged = estimates[estimates["parameter"].isin(["customer_sd", "filter"]) & (estimates["r_hat"] > R_HAT_LIMIT)]
    if fit["converged"] and len(unconverged):
        has_rank = (estimates["parameter"] == "rank").any()
        converged = "rank effect and mean preferences" if has_rank else "mean preferences"
        warnings.append(
            f"The {converged} have converged, but R-hat is up to {unconverged['r_hat'].max():.2f} "
            f"for {convergence.name_rows(unconverged)}. Raise fit.draws if you need those precisely."
        )
    if fit["contexts"] == job.spec.contexts > 1:
        warnings.append(f"All {job.spec.contexts} contexts are in use. The data may want more: raise spec.contexts.")
    if counts.bought_late > counts.bought / 3:
        warnings.append(
            f"{counts.bought_late / counts.bought:.0%} of the purchases come from journeys begun within "
            "journeys.gap of the log's end, where only buyers count as finished. That overstates the chance of buying: "
            "give a longer log or a shorter gap."
        )
    return warnings


def split_warnings(job: JourneyJob, sizes: Sizes) -> list[str]:
    """The shared warning of an empty holdout, with its cause in this model."""
    warnings = check_split(job.holdout.fraction, sizes)
    if warnings:
        warnings.append(
            "A journey can be held out only if it began at least journeys.gap before the log's end, and too few did. "
            "All journeys were fitted. For a holdout, shorten journeys.gap or give a longer log."
        )
    return warnings


def encoding_warnings(encoding: Encoding, observed: Observed, moments: ColumnMoments) -> list[str]:
    """Warnings of missing values, and of parts of the model that the log cannot inform."""
    warnings = _missing_attribute_warnings(encoding, moments)
    for variable, count, sd in zip(encoding.query, moments.query.count, moments.query.sd, strict=True):
        is_constant = len(observed.query_levels[variable.name]) == 1 if variable.levels else sd == 0
        if is_constant:
            warnings.append(f"The query variable {variable.name} never varies, so it says nothing of the contexts.")
        if count < moments.journeys:
            warnings.append(
                f"The query variable {variable.name} is missing in {moments.journeys - count:,.0f} journeys, "
                "whose contexts are inferred without it."
            )
    if encoding.first_rank is None:
        warnings.append(
            "The log has no ranks that vary, so the model has no rank effect. Attributes of the products that are "
            "shown first then get the credit for their position. If the log has positions, name that column as "
            "input.events.columns.rank."
        )
    if not any(encoding.continues):
        warnings.append("No journey goes on to a second page, so the model has no `continue` term.")
    if not encoding.purchases:
        warnings.append("No journey buys a product that it clicked, so the model has no `purchase` term.")
    for column in encoding.spec.filters:
        if all(level[0] != column for level in encoding.filter_levels):
            remedy = "" if encoding.spec.infer_filters else " If the log has no filter events, set spec.infer_filters."
            warnings.append(f"No journey filters on {column}, so it is left out.{remedy}")
    return warnings


def _missing_attribute_warnings(encoding: Encoding, moments: ColumnMoments) -> list[str]:
    """The shared warning of missing values. An attribute that a page hides is not missing there."""
    is_attribute = np.zeros(len(moments.shown.count), bool)
    is_attribute[len(encoding.page_types) - 1 : -1] = True
    attributes = moments.shown.only(is_attribute)
    hidden = moments.impressions - moments.visible
    known_or_hidden = replace(attributes, pairs=attributes.pairs + np.diag(hidden))
    return missing_value_warnings(encoding.design, known_or_hidden, moments.impressions, "shown products")
