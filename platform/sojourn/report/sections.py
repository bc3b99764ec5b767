"""The tables, charts and sections that the reports of several models have."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.report import charts
from sojourn.report.parts import Chart, Section

Entry = Mapping[str, Any]  # a part of summary.json, such as `fit`, or the holdout's scores of one model
MAX_TRACES = 4

# What a reader sees for the keys of the holdout that several models have.
LABELS = {"model": "this model", "xgboost": "XGBoost"}


def listed(items: list[str]) -> str:
    """The items as a phrase."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"


def with_interval(value: float, lower: float, upper: float, form: str = ".3f") -> str:
    """An estimate and its interval, which a narrow table does not break apart."""
    return f"{value:{form}} ({lower:{form}}\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}{upper:{form}})"


def score_cell(scores: Entry, metric: str, form: str = ".3f") -> str:
    """One holdout score with its 95% interval, or nothing where it is undefined."""
    if scores.get(metric) is None:
        return ""
    lower, upper = scores["intervals"][metric]
    return with_interval(scores[metric], lower, upper, form)


def holdout_table(
    scores: Mapping[str, Entry], metrics: Mapping[str, str], heading: str = "", form: str = ".3f"
) -> pd.DataFrame:
    """A row for each labelled model in `scores`, and a column for each metric, under the title that `metrics` gives."""
    columns = {heading: list(scores)}
    for metric, title in metrics.items():
        cells = [score_cell(own, metric, form) for own in scores.values()]
        if any(cells):
            columns[title] = cells
    return pd.DataFrame(columns)


def labelled(holdout: Mapping[str, Entry], baselines: Mapping[str, str]) -> dict[str, Entry]:
    """The holdout's scores by label: first the model's, then those of the `baselines` that it has, then XGBoost's."""
    labels = {"model": LABELS["model"], **baselines, **LABELS}
    return {label: holdout[name] for name, label in labels.items() if name in holdout}


def comparison(baseline: Entry, metric: str, lower_is_better: bool) -> str | None:
    """How the model compares with a baseline, by the interval of their paired difference; None if that is unknown."""
    interval = baseline.get("minus_model", {}).get("intervals", {}).get(metric)
    if interval is None:
        return None
    lower, upper = interval
    if lower <= 0 <= upper:
        return "not clearly different"
    return "better" if (lower > 0) == lower_is_better else "worse"


def score_series(scores: Mapping[str, tuple[Entry, str]]) -> pd.DataFrame:
    """A series for `charts.lines`, from (scores, metric) at each named point. An undefined score leaves a gap."""
    rows = [
        (point, own[metric], *own["intervals"].get(metric, (None, None))) for point, (own, metric) in scores.items()
    ]
    return pd.DataFrame(rows, columns=["x", "y", "lower", "upper"]).astype(
        dict.fromkeys(["y", "lower", "upper"], float)
    )


def calibration_chart(name: str, title: str, bands: Mapping[str, pd.DataFrame], outcome: str, cases: str) -> Chart:
    """Observed against predicted rates, from each labelled model's `BinaryScores.calibration`.

    `cases` are what was predicted, such as "Journeys", and `outcome` what some of them did, such as "bought".
    """
    caption = f"{cases} in bands of equal size. Well-calibrated chances lie on the diagonal."
    return Chart(name, title, caption, partial(charts.lines, bands, "predicted chance", f"share that {outcome}", True))


def forest_chart(name: str, title: str, rows: pd.DataFrame, labels: Sequence[str], unit: str, caption: str) -> Chart:
    """A point and a 95% interval for each row of estimates."""
    return Chart(name, title, caption, partial(charts.intervals, rows, list(labels), unit))


def heat_map_chart(
    name: str, title: str, values: pd.DataFrame, unit: str, across: str, limit: float, caption: str
) -> Chart:
    """A table of signed values as colours, from -`limit` to `limit`. `across` says what its columns are."""
    return Chart(name, title, caption, partial(charts.heat_map, values, unit, across, limit))


def convergence_section(
    fit: Entry,
    draws: Mapping[str, NDArray[np.float64]],
    title: str = "The estimates with the highest R-hat",
    remarks: Sequence[str] = (),
    table: pd.DataFrame | None = None,
) -> Section:
    """The lengths of the chains, and trace plots of the first few quantities, each of shape (chain, draw)."""
    sentences = [
        f"{fit['chains']} chains ran {fit['warmup']:,} sweeps of warm-up and {fit['draws'] * fit['thin']:,} more, "
        f"of which each kept {fit['draws']:,}.",
        *remarks,
    ]
    if fit.get("divergences"):
        sentences.append(f"In {fit['divergences']:,} of the kept sweeps, a Hamiltonian trajectory diverged.")
    shown = dict(list(draws.items())[:MAX_TRACES])
    caption = "A colour for each chain. Chains that have converged overlap and show no trend."
    traces = Chart("traces", title, caption, partial(charts.traces, shown))
    return Section("The chains", [" ".join(sentences)], [traces], table)


def highest_r_hat(estimates: pd.DataFrame) -> pd.DataFrame:
    """The rows of estimates whose traces are most worth a look."""
    return estimates.sort_values("r_hat", ascending=False).head(MAX_TRACES)
