"""What a model puts in its report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    """A figure, drawn when it is asked for. `Run.chart` finds it by its name."""

    name: str
    title: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Section:
    """A heading, with paragraphs, charts and a table below it."""

    title: str
    text: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    table: pd.DataFrame | None = None


@dataclass(frozen=True)
class Content:
    """A model's part of the page. The page itself adds convergence, the rows read and all estimates."""

    title: str
    findings: list[str]
    trust: list[Section] = field(default_factory=list)
    detail: list[Section] = field(default_factory=list)
    glossary: dict[str, str] = field(default_factory=dict)  # what each `parameter` of the estimates means
