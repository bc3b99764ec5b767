"""Chart forms that the models share. Colours are Okabe and Ito's, which the colour-blind can tell apart."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from numpy.typing import NDArray

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
MARKERS = "os^DvP*"
WIDTH = 6.4  # inches; narrow enough to read on a phone


@contextmanager
def style() -> Iterator[None]:
    """The look of every chart, for the block."""
    settings = {
        "font.size": 10,
        "text.parse_math": False,  # a product called "$5 to $10" is not mathematics
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=COLOURS),
        "legend.frameon": False,
        "figure.constrained_layout.use": True,
        "svg.fonttype": "none",
        "svg.hashsalt": "sojourn",
    }
    with matplotlib.rc_context(settings):  # type: ignore[arg-type]
        yield


def figure_of(draw: Callable[[], Figure]) -> Figure:
    """A chart as a matplotlib figure, with the report's look."""
    with style():
        return draw()


def svg(draw: Callable[[], Figure]) -> str:
    """A chart as an element for an HTML page."""
    text = io.StringIO()
    # The browser draws the text, so a glyph that matplotlib's font lacks does no harm.
    with style(), warnings.catch_warnings(action="ignore", category=UserWarning):
        draw().savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    element = text.getvalue()[text.getvalue().index("<svg") :]
    return re.sub(r' (width|height)="[\d.]+pt"', "", element, count=2)


def short(label: str, most: int = 34) -> str:
    """A label on one line, cut in the middle if it is long."""
    label = "".join(character if character.isprintable() else " " for character in label)
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"


def intervals(rows: pd.DataFrame, labels: Sequence[str], unit: str) -> Figure:
    """A point and a 95% interval for each row of estimates."""
    figure = Figure(figsize=(WIDTH, 0.9 + 0.28 * len(rows)))
    axes = figure.subplots()
    position = np.arange(len(rows))
    axes.axvline(0, color="#999999", linewidth=0.8)
    axes.hlines(position, rows["lower"], rows["upper"], linewidth=2)
    axes.plot(rows["estimate"], position, "o")
    axes.set_yticks(position, [short(label) for label in labels])
    axes.set(xlabel=unit, ylim=(len(rows) - 0.5, -0.5))
    return figure


def heat_map(values: pd.DataFrame, unit: str, across: str, limit: float | None = None) -> Figure:
    """Blue above zero and red below, with the numbers written in where they fit."""
    figure = Figure(figsize=(WIDTH, 1.7 + 0.24 * len(values)))
    axes = figure.subplots()
    cells = values.to_numpy(float)
    limit = limit or float(np.nanmax(np.abs(cells), initial=1e-9))
    mesh = axes.pcolormesh(cells, cmap="RdBu", vmin=-limit, vmax=limit, edgecolors="white", linewidth=0.5)
    if len(values.columns) <= 12:
        for (row, column), value in np.ndenumerate(cells):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            axes.text(column + 0.5, row + 0.5, f"{value:z.1f}", ha="center", va="center", fontsize=8, color=colour)
    axes.set_xticks(np.arange(len(values.columns)) + 0.5, list(map(str, values.columns)), fontsize=8)
    axes.set_yticks(np.arange(len(values)) + 0.5, [short(str(label)) for label in values.index], fontsize=9)
    axes.invert_yaxis()
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.set_title(across, fontsize=10)
    figure.colorbar(mesh, location="bottom", label=unit, aspect=35, pad=0.02, shrink=0.8)
    return figure


def traces(draws: Mapping[str, NDArray[np.float64]]) -> Figure:
    """Each quantity's draws, of shape (chain, draw), with a line for each chain."""
    columns = min(2, len(draws))
    rows = -(-len(draws) // columns)
    figure = Figure(figsize=(WIDTH, 0.4 + 1.25 * rows))
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True).ravel()
    for axes, (name, values) in zip(grid, draws.items(), strict=False):
        kept = np.arange(0, values.shape[1], max(1, values.shape[1] // 200))
        axes.plot(kept, values[:8, kept].T, linewidth=0.6, alpha=0.8)
        axes.set_title(short(name), fontsize=9)
        axes.tick_params(labelsize=8)
    for axes in grid[len(draws) :]:
        axes.remove()
    figure.supxlabel("draw", fontsize=9)
    return figure


def lines(series: Mapping[str, pd.DataFrame], across: str, unit: str, diagonal: bool = False) -> Figure:
    """A line for each named table of `x` and `y`, with bars from `lower` to `upper` where it has them."""
    figure = Figure(figsize=(WIDTH, 3.6))
    axes = figure.subplots()
    for number, table in enumerate(series.values()):
        x = table["x"].to_numpy()
        if not pd.api.types.is_numeric_dtype(table["x"]):  # named steps: set the series side by side
            axes.set_xticks(range(len(x)), x)
            x = np.arange(len(x)) + 0.05 * (number - (len(series) - 1) / 2)
        (line,) = axes.plot(x, table["y"], marker=MARKERS[number % len(MARKERS)], markersize=5)
        if "lower" in table:
            axes.vlines(x, table["lower"], table["upper"], color=line.get_color(), linewidth=1)
    if diagonal:
        axes.axline((0, 0), slope=1, color="#999999", linewidth=0.8, zorder=0)
    axes.set(xlabel=across, ylabel=unit)
    if len(series) > 1:
        drawn = axes.get_lines()[: len(series)]  # left to itself, a legend skips names that begin with "_"
        figure.legend(drawn, list(map(short, series)), loc="outside upper center", ncols=min(4, len(series)))
    return figure
