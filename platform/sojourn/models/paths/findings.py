"""The paths model's part of the report."""

from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.model import Result
from sojourn.models.paths import figures
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.evidence import Evidence
from sojourn.models.paths.posterior import state_names
from sojourn.models.paths.stored import Fitted
from sojourn.report import charts
from sojourn.report.parts import Chart, Content, Section
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Floats

GLOSSARY = {
    "prediction": "for a new visitor's first visit, as a mean over a simulated batch of them",
    "utility": "the mean effect on a category's utility against leaving, for a customer of average demographics",
    "demographic": "how a customer's demographics change those effects",
    "lag": "how a category's utility follows each category's utility on the view before",
    "covariance": "of the utilities' errors. The first category's variance is 1, which sets the scale",
    "customer_sd": "how much customers differ in their intercepts, their scaled covariates' effects and their lags",
    "state_share": "the share of views in each state",
    "start": "the chance of starting in each state",
    "switch_rate": "the mean rate of leaving each state, per view or, if states last a visit, per visit",
    "jump": "on leaving a state, the chance of going to each other one",
}


def report(job: PathsJob, result: Result) -> Content:
    encoding, evidence = Fitted.of(result).encoding, Evidence.of(result)
    flows = result.posterior["posterior"]["flows"].mean(["chain", "draw"]).to_numpy()
    diagram = Chart(
        "flows",
        "Where views lead",
        f"All {flows.sum():,.0f} fitted choices. A ribbon is as wide as its share of them.",
        partial(figures.flow_diagram, flows.sum(axis=0), encoding.choices),
    )
    states = [_states(encoding, result, flows)] if len(flows) > 1 else []
    tables = Section("Transitions in each state" if states else "Transitions", charts=_transitions(encoding, flows))
    return Content(
        title="Where a visit goes next, and whether it will convert",
        findings=[_typical_visit(result), *_state_findings(encoding, flows), *evidence.findings()],
        trust=[evidence.next_page(), _chains(result)],
        detail=[
            Section("The flow of visits", charts=[diagram]),
            *states,
            tables,
            *evidence.conversion(),
            evidence.paths(),
        ],
        glossary=GLOSSARY,
    )


def _typical_visit(result: Result) -> str:
    predicted = result.estimates.query("parameter == 'prediction'").set_index("term")["estimate"]
    converts = f", and {predicted['conversion']:.1%} convert" if "conversion" in predicted else ""
    return (
        f"By the model, a new visitor's first visit has {predicted['views']:.1f} views on average; "
        f"{predicted['bounce']:.0%} of such visits end after one{converts}."
    )


def _state_findings(encoding: Encoding, flows: Floats) -> list[str]:
    findings = []
    for name, own in zip(state_names(len(flows)), flows, strict=True) if len(flows) > 1 else ():
        chosen = own.sum(axis=0) / max(own.sum(), 1)
        same, commonest = np.trace(own) / max(own.sum(), 1), encoding.categories[own.sum(axis=1).argmax()]
        converts = f", {chosen[encoding.target]:.1%} to “{encoding.conversion}”" if encoding.conversion else ""
        findings.append(
            f"State {name} has {own.sum() / flows.sum():.0%} of the views, most often of “{commonest}”. "
            f"Of its views, {same:.0%} lead to a page of "
            f"the same category{converts} and {chosen[-1]:.0%} out of the site."
        )
    return findings


def _chains(result: Result) -> Section:
    fit, predictions = result.fit, result.posterior["predictions"]["prediction"]
    means = pd.DataFrame(predictions.mean("draw").to_pandas()).rename(index=lambda chain: f"chain {chain + 1}")
    table = means.head(8).T.rename_axis(index="a first visit", columns=None).reset_index()
    table["R-hat"] = result.estimates.query("parameter == 'prediction'")["r_hat"].to_numpy()
    draws = {str(name): predictions.sel(quantity=name).to_numpy() for name in means.columns[:4]}
    text = (
        f"{fit['chains']} chains ran {fit['warmup']:,} sweeps of warm-up and {fit['draws'] * fit['thin']:,} more. "
        "They are judged by what they predict for new visitors, since many sets of coefficients predict alike."
    )
    if fit.get("restarted"):
        text += " They descend from the best of an earlier set of chains, which disagreed."
    caption = "A colour for each chain. Chains that have converged overlap and show no trend."
    return Section(
        "The chains",
        [text],
        [Chart("traces", "Predictions, draw by draw", caption, partial(charts.traces, draws))],
        table,
    )


def _states(encoding: Encoding, result: Result, flows: Floats) -> Section:
    rows = dict(list(result.estimates.groupby("parameter")))
    table = pd.DataFrame({"state": state_names(len(flows))})
    table["share of views"] = [f"{share:.0%}" for share in rows["state_share"]["estimate"]]
    table["share of starts"] = [f"{share:.0%}" for share in rows["start"]["estimate"]]
    if "switch_rate" in rows:
        unit = "views" if encoding.spec.switching == "page" else "visits"
        table[f"{unit} before a switch"] = [f"{1 / rate:.1f}" for rate in rows["switch_rate"]["estimate"]]
    table["chance of leaving, per view"] = [f"{own[:, -1].sum() / max(own.sum(), 1):.0%}" for own in flows]
    text = (
        "A state is a hidden mode of browsing, with its own chances for the next page. "
        "The wait before a switch is that of a customer with the mean rate, if they stay on the site."
    )
    draw = partial(
        charts.intervals, rows["state_share"], [f"state {name}" for name in table["state"]], "share of views"
    )
    chart = Chart("state_shares", "Time spent in each state", "Counted in views, with 95% intervals.", draw)
    return Section("The states", [text], [chart], table)


def _transitions(encoding: Encoding, flows: Floats) -> list[Chart]:
    caption = "Each row adds up to 100. Beside each page is its share of the views here."
    return [
        Chart(
            f"transitions_{name}",
            f"The next page in state {name}" if len(flows) > 1 else "The next page",
            caption,
            partial(figures.transition_table, own, encoding.choices),
        )
        for name, own in zip(state_names(len(flows)), flows, strict=True)
    ]
