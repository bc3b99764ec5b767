"""The chart forms that only the demand model uses."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sojourn.report.charts import COLOURS, WIDTH, short

DASHES = ["-", "--", "-.", ":"]


def bands(curves: pd.DataFrame, unit: str, mark: float | None = None) -> Figure:
    """A panel for each smooth term, with a line and a 95% band for each segment, and dots for what was observed."""
    panels = list(curves.groupby("along", sort=False))
    figure = Figure(figsize=(WIDTH, 0.3 + 2.4 * len(panels)))
    for axes, (along, panel) in zip(figure.subplots(len(panels), squeeze=False).ravel(), panels, strict=True):
        if mark is not None:
            axes.axhline(mark, color="#999999", linewidth=0.8)
        observed = panel["curve"] == "observed"
        for number, (segment, line) in enumerate(panel[~observed].groupby("segment")):
            name = f"segment {segment!s}" if segment else "fitted"
            axes.fill_between(line["x"], line["lower"], line["upper"], color=COLOURS[number], alpha=0.25, linewidth=0)
            axes.plot(line["x"], line["estimate"], DASHES[number % 4], color=COLOURS[number], label=name)
        if observed.any():
            axes.plot(panel["x"][observed], panel["estimate"][observed], "k.", markersize=3, label="observed")
        axes.set(xlabel=short(str(along)), ylabel=unit)
    handles, names = figure.axes[0].get_legend_handles_labels()
    if len(names) > 1:
        figure.legend(handles, names, loc="outside upper center", ncols=4)
    return figure


def residuals(means: pd.DataFrame) -> Figure:
    """Bookings and their squared Pearson residuals, against the bookings expected."""
    figure = Figure(figsize=(WIDTH, 2.8))
    level, spread = figure.subplots(1, 2)
    ratio, error = means["observed"] / means["expected"], np.sqrt(means["squares"] / means["rows"] / means["expected"])
    level.errorbar(means["expected"], ratio, 1.96 * error, fmt="o", markersize=4)
    spread.plot(means["expected"], means["squares"], "o", markersize=4)
    for axes, unit in ((level, "observed / expected"), (spread, "mean squared residual")):
        axes.axhline(1, color="#999999", linewidth=0.8)
        axes.set(xscale="log", xlabel="expected bookings", ylabel=unit)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xticks(
            [x for x in np.outer(10.0 ** np.arange(-3, 5), [1, 3]).ravel() if _within(x, means["expected"])]
        )
    spread.set_ylim(bottom=0, top=1.15 * max(means["squares"].max(), 1))
    return figure


def correlations(strata: Mapping[str, pd.DataFrame], slots: Sequence[str]) -> Figure:
    """A heat map for each table of estimates. A cell whose interval holds zero is blank."""
    columns = min(2, len(strata))
    rows = -(-len(strata) // columns)
    figure = Figure(figsize=(WIDTH, 0.8 + 2.6 * rows + (columns == 1)))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    limit = max(0.05, *(table["estimate"].abs().max() for table in strata.values()))
    places = {f"{a} ~ {b}": (i, j) for i, a in enumerate(slots) for j, b in enumerate(slots)}
    for axes, (name, table) in zip(grid, strata.items(), strict=False):
        cells = np.full((len(slots),) * 2, np.nan)
        for row in table[table["lower"] * table["upper"] > 0].to_dict("records"):
            cells[places[row["term"]]] = cells[places[row["term"]][::-1]] = row["estimate"]
        mesh = axes.pcolormesh(cells, cmap="RdBu", vmin=-limit, vmax=limit, edgecolors="white", linewidth=0.5)
        for i, j in np.argwhere(np.isfinite(cells) & (len(slots) <= 6)):
            colour = "white" if abs(cells[i, j]) > 0.6 * limit else "black"
            axes.text(j + 0.5, i + 0.5, f"{cells[i, j]:.2f}", ha="center", va="center", fontsize=8, color=colour)
        ticks, names = np.arange(len(slots)) + 0.5, [short(slot, 10) for slot in slots]
        axes.set_xticks(ticks, names, fontsize=8, rotation=90 * (len(slots) > 5))
        axes.set_yticks(ticks, names, fontsize=8)
        axes.invert_yaxis()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.set_title(short(name), fontsize=10)
    for axes in grid[len(strata) :]:
        axes.remove()
    label = "Spearman correlation"
    figure.colorbar(mesh, ax=figure.axes, location="bottom", label=label, aspect=35, shrink=0.7, fraction=0.06)
    return figure


def _within(x: float, values: pd.Series) -> bool:
    return bool(values.min() / 1.3 <= x <= values.max() * 1.3)
