"""The chart forms that only the demand model uses."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from sojourn.report.charts import COLOURS, WIDTH, short
from sojourn.statistics.arrays import Floats

DASHES = ["-", "--", "-.", ":"]
GREY = "#999999"
LOG_TICKS = np.outer(10.0 ** np.arange(-3, 5), [1, 3]).ravel()
MAX_ANNOTATED_SLOTS = 6


def bands(curves: pd.DataFrame, unit: str, reference: float | None = None) -> Figure:
    """A panel for each smooth term, with a line and a 95% band for each segment, and dots for what was observed."""
    panels = list(curves.groupby("along", sort=False))
    figure = Figure(figsize=(WIDTH, 0.3 + 2.4 * len(panels)))
    for axes, (along, panel) in zip(figure.subplots(len(panels), squeeze=False).ravel(), panels, strict=True):
        if reference is not None:
            axes.axhline(reference, color=GREY, linewidth=0.8)
        observed = panel["curve"] == "observed"
        for number, (segment, line) in enumerate(panel[~observed].groupby("segment")):
            name = f"segment {segment!s}" if segment else "fitted"
            axes.fill_between(line["x"], line["lower"], line["upper"], color=COLOURS[number], alpha=0.25, linewidth=0)
            axes.plot(line["x"], line["estimate"], DASHES[number % len(DASHES)], color=COLOURS[number], label=name)
        if observed.any():
            axes.plot(panel["x"][observed], panel["estimate"][observed], "k.", markersize=3, label="observed")
        axes.set(xlabel=short(str(along)), ylabel=unit)
    handles, names = figure.axes[0].get_legend_handles_labels()
    if len(names) > 1:
        figure.legend(handles, names, loc="outside upper center", ncols=4)
    return figure


def residuals(bins: pd.DataFrame) -> Figure:
    """Bookings and their squared Pearson residuals, against the bookings expected."""
    figure = Figure(figsize=(WIDTH, 2.8))
    of_mean, of_variance = figure.subplots(1, 2)
    expected = bins["expected"]
    se = np.sqrt(bins["squares"] / bins["rows"] / expected)
    of_mean.errorbar(expected, bins["observed"] / expected, 1.96 * se, fmt="o", markersize=4)
    of_variance.plot(expected, bins["squares"], "o", markersize=4)
    ticks = [tick for tick in LOG_TICKS if expected.min() / 1.3 <= tick <= expected.max() * 1.3]
    for axes, unit in ((of_mean, "observed / expected"), (of_variance, "mean squared residual")):
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.set(xscale="log", xlabel="expected bookings", ylabel=unit)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xticks(ticks)
    of_variance.set_ylim(bottom=0, top=1.15 * max(bins["squares"].max(), 1))
    return figure


def correlations(strata: Mapping[str, pd.DataFrame], slots: Sequence[str]) -> Figure:
    """A heat map for each table of estimates, on one scale. A cell whose interval holds zero is blank."""
    columns = min(2, len(strata))
    rows = math.ceil(len(strata) / columns)
    extra_height = 1 if columns == 1 else 0
    figure = Figure(figsize=(WIDTH, 0.8 + 2.6 * rows + extra_height))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    limit = max(0.05, *(table["estimate"].abs().max() for table in strata.values()))
    for axes, (name, table) in zip(grid, strata.items(), strict=False):
        mesh = _heat_map(axes, _correlation_matrix(table, slots), slots, limit)
        axes.set_title(short(name), fontsize=10)
    for axes in grid[len(strata) :]:
        axes.remove()
    label = "Spearman correlation"
    figure.colorbar(mesh, ax=figure.axes, location="bottom", label=label, aspect=35, shrink=0.7, fraction=0.06)
    return figure


def _correlation_matrix(table: pd.DataFrame, slots: Sequence[str]) -> Floats:
    """The estimates by pair of slots, with NaN where there is none or its interval holds zero."""
    positions = {f"{a} ~ {b}": (i, j) for i, a in enumerate(slots) for j, b in enumerate(slots)}
    matrix = np.full((len(slots), len(slots)), np.nan)
    significant = table[table["lower"] * table["upper"] > 0]
    for term, estimate in zip(significant["term"], significant["estimate"], strict=True):
        i, j = positions[term]
        matrix[i, j] = matrix[j, i] = estimate
    return matrix


def _heat_map(axes: Axes, matrix: Floats, slots: Sequence[str], limit: float) -> QuadMesh:
    mesh = axes.pcolormesh(matrix, cmap="RdBu", vmin=-limit, vmax=limit, edgecolors="white", linewidth=0.5)
    if len(slots) <= MAX_ANNOTATED_SLOTS:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 * limit else "black"
            axes.text(j + 0.5, i + 0.5, f"{matrix[i, j]:.2f}", ha="center", va="center", fontsize=8, color=colour)
    ticks = np.arange(len(slots)) + 0.5
    names = [short(slot, 10) for slot in slots]
    axes.set_xticks(ticks, names, fontsize=8, rotation=90 if len(slots) > 5 else 0)
    axes.set_yticks(ticks, names, fontsize=8)
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return mesh
