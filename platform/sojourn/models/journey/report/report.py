"""The journey model's part of the report."""

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.model import Result
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.fitted import ENCODING, JourneySummary
from sojourn.models.journey.report.contexts import contexts_section
from sojourn.models.journey.report.holdout import ablation_sections, holdout_findings, holdout_sections
from sojourn.report import sections
from sojourn.report.parts import Content, Section
from sojourn.report.sections import listed
from sojourn.schemas.journey import JourneyJob

MAX_ROWS = 40  # of a chart
GLOSSARY = {
    "rank": "the change in a product's click utility as the log of its position rises by 1",
    "preference": "the mean over all journeys. Utilities are probit: their noise has standard deviation 1",
    "customer_sd": "how much lasting preferences differ between customers",
    "context_share": "the share of journeys in each context that has at least 1%",
    "context_preference": "the preferences of an average customer in each context",
    "context_query": "in each context, the chance of each query level or the mean of each query number",
    "filter": "the probit of filtering on each level, on the results shown and on the journey's preferences",
}


def report(job: JourneyJob, result: Result[JourneySummary]) -> Content:
    """The findings and sections of the report, from a result that may have been stored by an earlier release."""
    encoding = ENCODING.read(result.files)
    posterior = result.posterior["posterior"].to_dataset()
    estimates = result.estimates
    effects = estimates[(estimates["parameter"] == "preference") & estimates["term"].isin(encoding.design.terms)]
    effects = pd.concat([effects, estimates[estimates["parameter"] == "rank"]])
    detail = [_effects_section(effects)] if len(effects) else []
    if result.fit["contexts"] > 1:
        detail.append(contexts_section(posterior))
    return Content(
        title="What draws a click, and who will buy what",
        findings=_findings(encoding, result, effects) + holdout_findings(result.holdout),
        trust=[*holdout_sections(result.holdout), _convergence_section(posterior, result)],
        detail=detail + ablation_sections(result.holdout),
        glossary=GLOSSARY,
    )


def _findings(encoding: Encoding, result: Result[JourneySummary], effects: pd.DataFrame) -> list[str]:
    """Sentences on the rank effect, the attributes with the largest standardised effects, and the contexts."""
    findings = []
    for row in effects[effects["parameter"] == "rank"].to_dict("records"):
        low, estimate, high = (row[name] * np.log(2) for name in ("lower", "estimate", "upper"))
        verdict = "Position has no clear effect on clicks"
        if high < 0:
            verdict = "Products lower on a page are clicked less"
        elif low > 0:
            verdict = "Products lower on a page are clicked more"
        findings.append(
            f"{verdict}: doubling the rank changes click utility by {estimate:+.2f} "
            f"(95% interval {low:+.2f} to {high:+.2f})."
        )

    attributes = effects[effects["parameter"] == "preference"]
    size = attributes["estimate"].abs().to_numpy() * encoding.scale[:-1]
    attributes = attributes.iloc[np.argsort(-size, kind="stable")]
    for rows, verb in ((attributes[attributes["lower"] > 0], "rise"), (attributes[attributes["upper"] < 0], "fall")):
        if len(rows):
            named = [
                f"{_in_words(encoding, row['term'])} ({row['estimate']:+.3g})"
                for row in rows.head(5).to_dict("records")
            ]
            findings.append(f"Clicks and purchases {verb} with {listed(named)}.")
    unclear = attributes[(attributes["lower"] <= 0) & (attributes["upper"] >= 0)]["term"]
    if len(unclear):
        findings.append(
            f"The data show no clear average effect of {listed([_in_words(encoding, term) for term in unclear[:5]])}."
        )

    shares = result.estimates[result.estimates["parameter"] == "context_share"]["estimate"]
    if len(shares) > 1:
        findings.append(
            f"The {result.fit['journeys']:,} fitted journeys fall into {len(shares)} contexts of at least 1% each, "
            f"the largest with {shares.max():.0%}."
        )
    else:
        findings.append(f"One context describes the {result.fit['journeys']:,} fitted journeys.")
    return findings


def _in_words(encoding: Encoding, term: str) -> str:
    """A term as a sentence names it. An indicator of a level is given against its base level."""
    match encoding.design.columns[term]:
        case [(factor, int(level))] if len(columns := encoding.design.uses(term)) == 1 and level:
            levels = encoding.design.levels[factor]
            return f"{min(columns)} “{levels[level]}” against “{levels[0]}”"
    return term


def _convergence_section(posterior: xr.Dataset, result: Result[JourneySummary]) -> Section:
    main = result.estimates[result.estimates["parameter"].isin(["rank", "preference"])]
    draws = {}
    for row in sections.highest_r_hat(main).to_dict("records"):
        variable = posterior["rank"] if row["parameter"] == "rank" else posterior["preference"].sel(term=row["term"])
        draws[row["term"]] = variable.values
    return sections.convergence_section(result.fit, draws)


def _effects_section(effects: pd.DataFrame) -> Section:
    effects = effects.tail(MAX_ROWS)
    title = "Average effect on clicks and purchases"
    unit = "change in utility for one unit (probit scale)"
    caption = "Posterior means and 95% intervals. These are associations: an attribute may stand in for something else."
    chart = sections.forest_chart("preferences", title, effects, list(effects["term"]), unit, caption)
    return Section("Attributes", charts=[chart])
