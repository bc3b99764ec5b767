"""The report's sections on the path of segmentations."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sojourn.modelling.names import set_apart
from sojourn.models.messages.estimation.path import STANDARD_ERRORS, MergePath
from sojourn.models.messages.evaluate.targeting.wording import three_digits
from sojourn.models.messages.fitted.fitted import PATH
from sojourn.models.messages.report import figures
from sojourn.report import charts
from sojourn.report.parts import Chart, Section

MAX_PROFILES = 60  # rows of the table, which begins with the smallest sizes
LETTERS_ACROSS = 95  # that fit the width of the chart
FILL = "#cfe3f1"
CHOSEN_FILL = "#f6cfae"


def path_sections(files: Mapping[str, bytes]) -> Iterator[Section]:
    """The choice of a size, and the segments at every size, if the run has them."""
    if not PATH.is_in(files):
        return
    path = PATH.read(files)
    if len(path.stops) < 2:
        return
    yield _choice(path)
    if path.stops[0].profiles:
        yield _segmentations(path)


def _choice(path: MergePath) -> Section:
    points = path.stops[::-1]
    excess = 1000 * np.array([point.excess for point in points])
    margin = 1000 * STANDARD_ERRORS * np.array([point.excess_se for point in points])
    sizes = [str(point.segments) for point in points]
    series = pd.DataFrame({"x": sizes, "y": excess, "lower": excess - margin, "upper": excess + margin})
    text = (
        f"From {len(path.leaves)} segments, the two most alike were merged again and again. At each size the "
        "responses were fitted without a quarter of the customers and scored on them. The smallest size within two "
        f"standard errors of the best is {len(path.labels)}."
    )
    draw_losses = partial(charts.lines, {"loss": series}, "segments", "log loss above the best, per 1,000 sends")
    caption = "Segments that join low down are alike. The dashed line cuts the tree at the chosen size."
    drawn = [
        Chart("dendrogram", "The merges", caption, partial(figures.dendrogram, path)),
        Chart("sizes", "Prediction at each size", "Lower is better. Bars are two standard errors.", draw_losses),
    ]
    return Section("How many segments", [text], drawn)


def _segmentations(path: MergePath) -> Section:
    profiles = [(stop.segments, profile) for stop in path.stops[::-1] for profile in stop.profiles][:MAX_PROFILES]
    table = pd.DataFrame(
        [(str(size), str(one.segment), charts.short(one.label), f"{one.share:.0%}") for size, one in profiles],
        columns=["segments", "segment", "made of", "share"],
    )
    names = list(profiles[0][1].typical)
    for name, heading in zip(names, set_apart(names, table.columns), strict=True):
        table[heading] = [three_digits(profile.typical[name]) for _, profile in profiles]
    text = (
        f"The {len(path.leaves)} segments of the largest size are numbered from the largest down, and every other "
        "segment is labelled with those that merged into it. The segments are refitted after merging, so some "
        "customers move. The table gives the typical customer of each, and segmentations.parquet has every "
        "customer's segment at every size."
    )
    caption = "Each bar is a segment, as wide as its share of customers. The chosen size is orange."
    chart = Chart("path", "The segments at each size", caption, partial(_icicle, path))
    return Section("The path of segmentations", [text], [chart], table)


def _icicle(path: MergePath) -> Figure:
    """A row of bars for each size, in an order that keeps each segment below the one that it merges into."""
    stops = path.stops[::-1]
    ancestors: dict[int, list[int]] = {}  # leaf -> the first leaf of its segment, at each size from the smallest
    for stop in stops:
        for profile in stop.profiles:
            for leaf in profile.leaves:
                ancestors.setdefault(leaf, []).append(profile.leaves[0])

    figure = Figure(figsize=(charts.WIDTH, 0.8 + 0.36 * len(stops)))
    axes = figure.subplots()
    for row, stop in enumerate(stops):
        profiles = sorted(stop.profiles, key=lambda profile: ancestors[profile.leaves[0]])
        shares = np.array([profile.share for profile in profiles])
        fill = CHOSEN_FILL if stop.segments == len(path.labels) else FILL
        bars = axes.barh(row, shares, 0.86, shares.cumsum() - shares, color=fill, edgecolor="white", linewidth=1.5)
        labels = [_fitted_label(profile.label, int(profile.share * LETTERS_ACROSS)) for profile in profiles]
        axes.bar_label(bars, labels, label_type="center", fontsize=7)
    axes.set_yticks(range(len(stops)), [str(stop.segments) for stop in stops])
    axes.set(xlim=(0, 1), ylim=(len(stops) - 0.5, -0.5), xlabel="share of customers", ylabel="segments")
    axes.xaxis.set_major_formatter("{x:.0%}")
    return figure


def _fitted_label(label: str, room: int) -> str:
    """As much of a label as a bar with room for so many letters can show."""
    if len(label) <= room:
        return label
    return label[: room - 1].rpartition("+")[0] + "…" if room > 1 else ""
