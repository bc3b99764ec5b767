"""Charts that only the messages model has."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from sojourn.models.messages.path import Path
from sojourn.report.charts import COLOURS, WIDTH, short

NAMES = {"model": "this model", "logit": "plain logit", "xgboost": "XGBoost"}
LINES = ["-", ":", "--"]
MAX_LEAVES = 24  # that have room for a label


def dendrogram(path: Path) -> Figure:
    """The height of a merge is the log posterior lost up to it, for each customer."""
    count, total = len(path.leaves), sum(path.leaves)
    nodes, members = list(range(count)), [[leaf] for leaf in range(count)]
    linkage, label = np.zeros((count - 1, 4)), {}
    for step, merge in enumerate([*path.merges, None]):
        if len(members) == len(path.labels):
            label = {leaf: name for leaves, name in zip(members, path.labels, strict=True) for leaf in leaves}
        if merge:
            members[merge.kept] += members.pop(merge.gone)
            linkage[step] = nodes[merge.kept], nodes.pop(merge.gone), merge.loss / total, len(members[merge.kept])
            nodes[merge.kept] = count + step
    heights = linkage[:, 2] = np.maximum(linkage[:, 2], 1e-6).cumsum()

    figure = Figure(figsize=(WIDTH, 3.4))
    axes = figure.subplots()
    tree = hierarchy.dendrogram(linkage, no_plot=True)
    floor = heights[0] / 3
    for x, y in zip(tree["icoord"], tree["dcoord"], strict=True):
        axes.plot(x, np.maximum(y, floor), color=COLOURS[0], linewidth=1.3)
    bounds = np.array([floor, *heights, heights[-1] * 1.6])[count - len(path.labels) :][:2]
    axes.axhline(np.sqrt(bounds.prod()), color=COLOURS[1], linestyle="--", linewidth=1)
    leaves = tree["leaves"] if count <= MAX_LEAVES else []
    axes.set_xticks(
        5 + 10 * np.arange(len(leaves)),
        [f"{label[leaf]}\n{path.leaves[leaf] / total:.0%}" for leaf in leaves],
        fontsize=8,
    )
    axes.set(yscale="log", ylim=(floor, heights[-1] * 2), ylabel="log posterior lost, per customer")
    axes.set_xlabel("the segment that each ends in, and its share of customers")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    return figure


def roc_and_calibration(curves: dict[str, dict[str, dict[str, list[float]]]]) -> Figure:
    """Of one stage, for each contender."""
    figure = Figure(figsize=(WIDTH, 3.4))
    roc, calibration = figure.subplots(1, 2)
    for number, (name, own) in enumerate(curves.items()):
        style = {"color": COLOURS[number], "linestyle": LINES[number], "linewidth": 1.4}
        roc.plot(own["roc"]["x"], own["roc"]["y"], label=NAMES[name], **style)
        bands = 100 * pd.DataFrame(own["calibration"])
        calibration.plot(bands["x"], bands["y"], marker="os^"[number], markersize=3, **style)
        calibration.vlines(bands["x"], bands["lower"], bands["upper"], color=COLOURS[number], linewidth=0.7)
    for axes in (roc, calibration):
        axes.axline((0, 0), slope=1, color="#999999", linewidth=0.8, zorder=0)
    roc.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 1), ylim=(0, 1))
    calibration.set(xlabel="predicted rate (%)", ylabel="observed rate (%)")
    figure.legend(loc="outside upper center", ncols=len(curves))
    return figure


def effects_by_stage(rows: pd.DataFrame, unit: str) -> Figure:
    """A panel of 95% intervals for each stage."""
    terms, stages = list(dict.fromkeys(rows["term"])), list(dict.fromkeys(rows["group"]))
    figure = Figure(figsize=(WIDTH, 1.2 + 0.26 * len(terms)))
    panels = figure.subplots(1, len(stages), sharey=True, squeeze=False)[0]
    for axes, stage in zip(panels, stages, strict=True):
        own = rows[rows["group"] == stage]
        axes.axvline(0, color="#999999", linewidth=0.8)
        axes.hlines(range(len(terms)), own["lower"], own["upper"], linewidth=2)
        axes.plot(own["estimate"], range(len(terms)), "o", markersize=5)
        axes.set_title(short(stage), fontsize=10)
    panels[0].set_yticks(range(len(terms)), [short(term, 26) for term in terms])
    panels[0].set_ylim(len(terms) - 0.5, -0.5)
    figure.supxlabel(unit, fontsize=10)
    return figure
