"""The charts that only the paths model has."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sojourn.report.charts import COLOURS, WIDTH, short
from sojourn.statistics.arrays import Floats

_EXIT_COLOUR = "#999999"
_MIN_RIBBON = 5e-4  # of all steps; a thinner one is not drawn
_MIN_VIEWS = 5  # of a page in a state; with fewer, its row is blank


def flow_diagram(flows: Floats, choices: Sequence[str]) -> Figure:
    """A Sankey diagram of counts of shape (categories, choices), from each page on the left to each choice."""
    shares = flows / flows.sum()
    spacing = max(0.045, 0.004 * len(choices))
    figure = Figure(figsize=(WIDTH, 2.2 + 0.3 * len(choices)))
    axes = figure.subplots()
    colours = [*(COLOURS[page % len(COLOURS)] for page in range(len(flows))), _EXIT_COLOUR]

    tops = []  # of the bars on each side
    sides = [("This page", "right", shares.sum(axis=1)), ("Next page", "left", shares.sum(axis=0))]
    for side, (title, label_alignment, sizes) in enumerate(sides):
        tops.append(np.cumsum(sizes + spacing) - sizes - spacing * (0.5 + 0.5 * side))
        axes.bar(side, sizes, 0.03, tops[side], color=colours[: len(sizes)])
        label_x = side + 0.03 * (2 * side - 1)
        for name, top, size in zip(choices, tops[side], sizes, strict=False):
            label = f"{short(name, 16)} {size:.1%}"
            axes.annotate(label, (label_x, top + size / 2), ha=label_alignment, va="center", fontsize=9)
        axes.set_title(title, loc=("left", "right")[side], fontsize=10)

    across = np.linspace(0, 1, 25)
    smoothstep = across**2 * (3 - 2 * across)
    leaves = tops[0][:, None] + shares.cumsum(axis=1) - shares
    arrives = tops[1] + shares.cumsum(axis=0) - shares
    for page, choice in np.argwhere(shares > _MIN_RIBBON):
        top = leaves[page, choice] + smoothstep * (arrives[page, choice] - leaves[page, choice])
        axes.fill_between(across, top, top + shares[page, choice], color=colours[page], alpha=0.4, linewidth=0)
    axes.set(xlim=(-0.4, 1.4), ylim=(1 + spacing * len(choices), -spacing / 2))
    axes.set_axis_off()
    return figure


def transition_table(flows: Floats, choices: Sequence[str]) -> Figure:
    """A heat map of counts of shape (categories, choices), as percentages of each row."""
    views = flows.sum(axis=1, keepdims=True)
    percent = 100 * flows / np.where(views >= _MIN_VIEWS, views, np.nan)
    figure = Figure(figsize=(WIDTH, 1.1 + 0.3 * len(flows)))
    axes = figure.subplots()
    axes.pcolormesh(percent, cmap="Blues", vmin=0, vmax=100, edgecolors="white", linewidth=1)
    for row, column in np.argwhere(percent >= 0.5):
        value = percent[row, column]
        colour = "white" if value > 55 else "black"
        axes.text(column + 0.5, row + 0.5, f"{value:.0f}", ha="center", va="center", fontsize=9, color=colour)

    slant = {"rotation": 40, "ha": "left", "rotation_mode": "anchor"} if len(choices) > 6 else {}
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.set_xticks(np.arange(len(choices)) + 0.5, [short(name, 14) for name in choices], fontsize=9, **slant)  # type: ignore[arg-type]
    view_shares = views[:, 0] / max(views.sum(), 1)
    row_labels = [f"{short(name, 16)} ({share:.0%})" for name, share in zip(choices[:-1], view_shares, strict=True)]
    axes.set_yticks(np.arange(len(flows)) + 0.5, row_labels, fontsize=9)
    axes.set(xlabel="next page, in percent", ylabel="this page", ylim=(len(flows), 0))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure
