"""The charts that only the messages model has."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from sojourn.models.messages.estimation.path import MergePath
from sojourn.models.messages.fitted.fitted import StageCurves
from sojourn.report import sections
from sojourn.report.charts import COLOURS, WIDTH, short
from sojourn.statistics.arrays import Floats

LABELS = sections.LABELS | {"logit": "plain logit"}
LINE_STYLES = ["-", ":", "--"]
MARKERS = ["o", "s", "^"]
GREY = "#999999"
MAX_LEAVES = 24  # that have room for a label


def dendrogram(path: MergePath) -> Figure:
    """The tree of merges. The height of a merge is the log posterior lost up to it, for each customer."""
    linkage = _linkage(path)
    heights = linkage[:, 2]
    floor = heights[0] / 3  # where the leaves end, on a log scale
    tree = hierarchy.dendrogram(linkage, no_plot=True)

    figure = Figure(figsize=(WIDTH, 3.4))
    axes = figure.subplots()
    for x, y in zip(tree["icoord"], tree["dcoord"], strict=True):
        axes.plot(x, np.maximum(y, floor), color=COLOURS[0], linewidth=1.3)
    levels = [floor, *heights, heights[-1] * 1.6]
    merges_made = len(path.leaves) - len(path.labels)
    cut = np.sqrt(levels[merges_made] * levels[merges_made + 1])
    axes.axhline(cut, color=COLOURS[1], linestyle="--", linewidth=1)

    leaves = tree["leaves"] if len(path.leaves) <= MAX_LEAVES else []
    label_of = _leaf_labels(path)
    ticks = [f"{label_of[leaf]}\n{path.leaves[leaf] / sum(path.leaves):.0%}" for leaf in leaves]
    axes.set_xticks(5 + 10 * np.arange(len(leaves)), ticks, fontsize=8)  # where scipy puts the leaves
    axes.set(yscale="log", ylim=(floor, heights[-1] * 2), ylabel="log posterior lost, per customer")
    axes.set_xlabel("the segment that each ends in, and its share of customers")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    return figure


def roc_and_calibration(curves: StageCurves) -> Figure:
    """The ROC curve and the calibration of the model and each baseline, at one stage."""
    figure = Figure(figsize=(WIDTH, 3.4))
    roc, calibration = figure.subplots(1, 2)
    for number, (name, own) in enumerate(curves.items()):
        style = {"color": COLOURS[number], "linestyle": LINE_STYLES[number], "linewidth": 1.4}
        roc.plot(own["roc"]["x"], own["roc"]["y"], label=LABELS[name], **style)
        bands = 100 * pd.DataFrame(own["calibration"])
        calibration.plot(bands["x"], bands["y"], marker=MARKERS[number], markersize=3, **style)
        calibration.vlines(bands["x"], bands["lower"], bands["upper"], color=COLOURS[number], linewidth=0.7)
    for axes in (roc, calibration):
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    roc.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 1), ylim=(0, 1))
    calibration.set(xlabel="predicted rate (%)", ylabel="observed rate (%)")
    figure.legend(loc="outside upper center", ncols=len(curves))
    return figure


def effects_by_stage(rows: pd.DataFrame, unit: str) -> Figure:
    """A forest plot of rows of estimates, with a panel for each stage."""
    terms = list(rows["term"].unique())
    stages = list(rows["group"].unique())
    figure = Figure(figsize=(WIDTH, 1.2 + 0.26 * len(terms)))
    panels = figure.subplots(1, len(stages), sharey=True, squeeze=False)[0]
    for axes, stage in zip(panels, stages, strict=True):
        own = rows[rows["group"] == stage]
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(range(len(terms)), own["lower"], own["upper"], linewidth=2)
        axes.plot(own["estimate"], range(len(terms)), "o", markersize=5)
        axes.set_title(short(stage), fontsize=10)
    panels[0].set_yticks(range(len(terms)), [short(term, 26) for term in terms])
    panels[0].set_ylim(len(terms) - 0.5, -0.5)
    figure.supxlabel(unit, fontsize=10)
    return figure


def _linkage(path: MergePath) -> Floats:
    """The merges as scipy's linkage matrix, whose rows are (node, node, height, leaves below)."""
    leaves = len(path.leaves)
    nodes = list(range(leaves))
    sizes = [1 for _ in nodes]
    linkage = np.zeros((leaves - 1, 4))
    for step, (kept, gone, loss) in enumerate(path.merges):
        sizes[kept] += sizes.pop(gone)
        linkage[step] = nodes[kept], nodes.pop(gone), loss / sum(path.leaves), sizes[kept]
        nodes[kept] = leaves + step
    linkage[:, 2] = np.maximum(linkage[:, 2], 1e-6).cumsum()
    return linkage


def _leaf_labels(path: MergePath) -> dict[int, int]:
    """The label of the chosen segment that each leaf ends in."""
    members = [[leaf] for leaf in range(len(path.leaves))]
    for merge in path.merges[: len(path.leaves) - len(path.labels)]:
        members[merge.kept] += members.pop(merge.gone)
    return {leaf: label for leaves, label in zip(members, path.labels, strict=True) for leaf in leaves}
