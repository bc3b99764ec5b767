"""The journey model's part of the report."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.model import Result
from sojourn.models.journey import accuracy
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.posterior import contexts_in_use
from sojourn.report import charts
from sojourn.report.parts import Chart, Content, Section
from sojourn.schemas.journey import JourneyJob

MAX_ROWS = 40  # of a chart
STANDS_OUT = 0.8  # on the heat map's scale
GLOSSARY = {
    "rank": "the change in a product's click utility as the log of its position rises by 1",
    "preference": "the mean over all journeys. Utilities are probit: their noise has standard deviation 1",
    "customer_sd": "how much lasting preferences differ between customers",
    "context_share": "the share of journeys in each context that has at least 1%",
    "context_preference": "the preferences of an average customer in each context",
    "context_query": "in each context, the chance of each query level or the mean of each query number",
    "filter": "the probit of filtering on each level, on the results shown and on the journey's preferences",
}


def report(job: JourneyJob, result: Result) -> Content:
    encoding = Encoding.model_validate_json(result.files["encoding.json"])
    posterior = result.posterior["posterior"].to_dataset()
    estimates = result.estimates
    effects = estimates[(estimates["parameter"] == "preference") & estimates["term"].isin(encoding.design.terms)]
    effects = pd.concat([effects, estimates[estimates["parameter"] == "rank"]])
    detail = [_effects(effects)] if len(effects) else []
    if result.fit["contexts"] > 1:
        detail.append(_contexts(posterior))
    return Content(
        title="What draws a click, and who will buy what",
        findings=_findings(encoding, result, effects) + accuracy.findings(result.holdout),
        trust=[*accuracy.trust(result.holdout), _chains(posterior, result)],
        detail=detail + accuracy.detail(result.holdout),
        glossary=GLOSSARY,
    )


def relative_contexts(posterior: xr.Dataset, name: str) -> pd.DataFrame:
    """How far each context lies from the average journey, in standard deviations over journeys (Appendix G.2).

    The variance has two parts: between the contexts' posterior means, and each context's posterior variance.
    """
    used = posterior.sel(context=contexts_in_use(posterior))
    share = used["context_share"].mean(["chain", "draw"])
    share = share / share.sum()
    mean, variance = used[name].mean(["chain", "draw"]), used[name].var(["chain", "draw"])
    difference = mean - (share * mean).sum("context")
    scaled = difference / np.sqrt((share * (variance + difference**2)).sum("context") + 1e-300)
    return pd.DataFrame(scaled.transpose(..., "context").to_pandas())


def _findings(encoding: Encoding, result: Result, effects: pd.DataFrame) -> list[str]:
    findings = []
    for row in effects[effects["parameter"] == "rank"].to_dict("records"):
        low, estimate, high = (row[name] * np.log(2) for name in ("lower", "estimate", "upper"))
        verdict = (
            "Products lower on a page are clicked less"
            if high < 0
            else "Products lower on a page are clicked more"
            if low > 0
            else "Position has no clear effect on clicks"
        )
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
            findings.append(f"Clicks and purchases {verb} with {_listed(named)}.")
    unclear = attributes[(attributes["lower"] <= 0) & (attributes["upper"] >= 0)]["term"]
    if len(unclear):
        findings.append(
            f"The data show no clear average effect of {_listed([_in_words(encoding, term) for term in unclear[:5]])}."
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
    match encoding.design.columns[term]:
        case [(factor, int(level))] if len(columns := encoding.design.uses(term)) == 1 and level:
            levels = encoding.design.levels[factor]
            return f"{min(columns)} “{levels[level]}” against “{levels[0]}”"
    return term


def _listed(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _chains(posterior: xr.Dataset, result: Result) -> Section:
    fit = result.fit
    main = result.estimates[result.estimates["parameter"].isin(["rank", "preference"])]
    draws = {
        row["term"]: (
            posterior["rank"] if row["parameter"] == "rank" else posterior["preference"].sel(term=row["term"])
        ).values
        for row in main.sort_values("r_hat", ascending=False).head(4).to_dict("records")
    }
    text = (
        f"{fit['chains']} chains ran {fit['warmup']:,} sweeps of warm-up and {fit['draws'] * fit['thin']:,} more, "
        f"of which each kept {fit['draws']:,}."
    )
    caption = "A colour for each chain. Chains that have converged overlap and show no trend."
    return Section(
        "The chains",
        [text],
        [Chart("traces", "The estimates with the highest R-hat", caption, partial(charts.traces, draws))],
    )


def _effects(effects: pd.DataFrame) -> Section:
    effects = effects.tail(MAX_ROWS)
    draw = partial(charts.intervals, effects, list(effects["term"]), "change in utility for one unit (probit scale)")
    caption = "Posterior means and 95% intervals. These are associations: an attribute may stand in for something else."
    return Section("Attributes", charts=[Chart("preferences", "Average effect on clicks and purchases", caption, draw)])


def _contexts(posterior: xr.Dataset) -> Section:
    parts = {"Preferences": relative_contexts(posterior, "context_preference")}
    if "context_query" in posterior:
        parts["Queries"] = relative_contexts(posterior, "context_query")
    scaled = pd.concat(parts.values())
    shares = posterior["context_share"].mean(["chain", "draw"]).to_series()[scaled.columns]

    def standing_out(context: int, sign: int) -> str:
        return ", ".join((sign * scaled[context]).nlargest(3).loc[lambda values: values > STANDS_OUT].index)

    table = pd.DataFrame(
        {
            "context": scaled.columns,
            "share": [f"{share:.0%}" for share in shares],
            "above average in": [standing_out(context, 1) for context in shares.index],
            "below average in": [standing_out(context, -1) for context in shares.index],
        }
    )
    caption = "Blue is above the average journey and red below it."
    maps = []
    for name, values in parts.items():
        shown = values.loc[values.index.isin(values.abs().max(axis=1).nlargest(MAX_ROWS).index)]
        draw = partial(charts.heat_map, shown, "standard deviations from the average journey", "context", 2.5)
        maps.append(Chart(f"context_{name.lower()}", f"{name} by context", caption, draw))
    text = [
        "A context is a kind of journey, with its own typical query and its own preferences. "
        "The same customer can be in one context today and in another next month."
    ]
    if _is_blurred(posterior):
        text.append(
            "These contexts shade into one another, and the chains divide the journeys among them in different ways. "
            "Read them as a sketch of how journeys vary, not as fixed segments."
        )
    return Section("What sets each context apart", text, maps, table)


def _is_blurred(posterior: xr.Dataset) -> bool:
    share = posterior["context_share"].sel(context=contexts_in_use(posterior))
    return float(share.std(["chain", "draw"]).sum()) > 0.15
