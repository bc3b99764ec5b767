"""The paths model's part of the report."""

from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.model import Result
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimates.labels import state_names
from sojourn.models.paths.fitted import ENCODING, PathsSummary
from sojourn.models.paths.report import figures
from sojourn.models.paths.report.accuracy import Accuracy
from sojourn.report import sections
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
_MAX_CHAINS = 8  # whose predictions are tabulated


def report(job: PathsJob, result: Result[PathsSummary]) -> Content:
    """The findings, sections and glossary of a run's report."""
    encoding = ENCODING.read(result.files)
    accuracy = Accuracy.load(result.files)
    flows = result.posterior["posterior"]["flows"].mean(["chain", "draw"]).to_numpy()  # (states, categories, choices)
    diagram = Chart(
        "flows",
        "Where views lead",
        f"All {flows.sum():,.0f} fitted choices. A ribbon is as wide as its share of them.",
        partial(figures.flow_diagram, flows.sum(axis=0), encoding.choices),
    )
    findings = [_first_visit_finding(result.estimates)]
    detail = [Section("The flow of visits", charts=[diagram])]
    if len(flows) > 1:
        findings += _state_findings(encoding, flows)
        detail.append(_states_section(encoding, result.estimates, flows))
    return Content(
        title="Where a visit goes next, and whether it will convert",
        findings=findings + accuracy.findings(),
        trust=[accuracy.next_page(), _chains_section(result)],
        detail=[*detail, _transitions_section(encoding, flows), *accuracy.conversion(), accuracy.paths()],
        glossary=GLOSSARY,
    )


def _first_visit_finding(estimates: pd.DataFrame) -> str:
    predicted = estimates.query("parameter == 'prediction'").set_index("term")["estimate"]
    converts = f", and {predicted['conversion']:.1%} convert" if "conversion" in predicted else ""
    return (
        f"By the model, a new visitor's first visit has {predicted['views']:.1f} views on average; "
        f"{predicted['bounce']:.0%} of such visits end after one{converts}."
    )


def _state_findings(encoding: Encoding, flows: Floats) -> list[str]:
    findings = []
    for name, in_state in zip(state_names(len(flows)), flows, strict=True):
        steps = max(in_state.sum(), 1)
        choice_shares = in_state.sum(axis=0) / steps
        repeats = np.trace(in_state) / steps
        commonest = encoding.categories[in_state.sum(axis=1).argmax()]
        converts = ""
        if encoding.conversion:
            converts = f", {choice_shares[encoding.conversion_page]:.1%} to “{encoding.conversion}”"
        findings.append(
            f"State {name} has {in_state.sum() / flows.sum():.0%} of the views, most often of “{commonest}”. "
            f"Of its views, {repeats:.0%} lead to a page of "
            f"the same category{converts} and {choice_shares[-1]:.0%} out of the site."
        )
    return findings


def _chains_section(result: Result[PathsSummary]) -> Section:
    fit = result.fit
    predictions = result.posterior["predictions"]["prediction"]
    means = pd.DataFrame(predictions.mean("draw").to_pandas()).rename(index=lambda chain: f"chain {chain + 1}")
    table = means.head(_MAX_CHAINS).T.rename_axis(index="a first visit", columns=None).reset_index()
    table["R-hat"] = result.estimates.query("parameter == 'prediction'")["r_hat"].to_numpy()
    draws = {str(name): predictions.sel(quantity=name).to_numpy() for name in means.columns}
    remarks = ["They are judged by what they predict for new visitors, since many sets of coefficients predict alike."]
    if fit.get("restarted"):
        remarks.append("They descend from the best of an earlier set of chains, which disagreed.")
    return sections.convergence_section(fit, draws, "Predictions, draw by draw", remarks, table)


def _states_section(encoding: Encoding, estimates: pd.DataFrame, flows: Floats) -> Section:
    rows = dict(list(estimates.groupby("parameter")))
    table = pd.DataFrame({"state": state_names(len(flows))})
    table["share of views"] = [f"{share:.0%}" for share in rows["state_share"]["estimate"]]
    table["share of starts"] = [f"{share:.0%}" for share in rows["start"]["estimate"]]
    if "switch_rate" in rows:
        unit = "views" if encoding.spec.switching == "page" else "visits"
        table[f"{unit} before a switch"] = [f"{1 / rate:.1f}" for rate in rows["switch_rate"]["estimate"]]
    exit_shares = [in_state[:, -1].sum() / max(in_state.sum(), 1) for in_state in flows]
    table["chance of leaving, per view"] = [f"{share:.0%}" for share in exit_shares]
    text = (
        "A state is a hidden mode of browsing, with its own chances for the next page. "
        "The wait before a switch is that of a customer with the mean rate, if they stay on the site."
    )
    chart = sections.forest_chart(
        name="state_shares",
        title="Time spent in each state",
        rows=rows["state_share"],
        labels=[f"state {name}" for name in table["state"]],
        unit="share of views",
        caption="Counted in views, with 95% intervals.",
    )
    return Section("The states", [text], [chart], table)


def _transitions_section(encoding: Encoding, flows: Floats) -> Section:
    has_states = len(flows) > 1
    caption = "Each row adds up to 100. Beside each page is its share of the views here."
    tables = []
    for name, in_state in zip(state_names(len(flows)), flows, strict=True):
        title = f"The next page in state {name}" if has_states else "The next page"
        draw = partial(figures.transition_table, in_state, encoding.choices)
        tables.append(Chart(f"transitions_{name}", title, caption, draw))
    return Section("Transitions in each state" if has_states else "Transitions", charts=tables)
