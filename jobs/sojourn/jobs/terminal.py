"""Show results in a terminal."""

from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table


def show_table(frame: pd.DataFrame, title: str = "") -> None:
    """Print a table on standard output, leaving out columns that are empty."""
    frame = frame.loc[:, [bool((frame[name].notna() & frame[name].ne("")).any()) for name in frame]]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in frame:
        table.add_column(
            str(name), justify="right" if pd.api.types.is_numeric_dtype(frame[name]) else "left", overflow="fold"
        )
    for row in frame.itertuples(index=False):
        table.add_row(*map(_cell, row))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 240
    if title:
        console.print(title, style="bold", soft_wrap=True)
    console.print(table)


def describe_rows(data: dict[str, Any]) -> str:
    """The summary's `data` in a sentence or two."""
    reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in data["set_aside"].items() if count)
    found = ", ".join(f"{data[name]:,} {name}" for name in ("customers", "sessions", "journeys") if name in data)
    text = f"Read {data['rows_read']:,} rows and used {data['rows_used']:,}"
    return text + (f" (set aside: {reasons})." if reasons else ".") + (f" Found {found}." if found else "")


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if value.is_integer() else f"{value:,.3f}" if abs(value) >= 0.01 else f"{value:.2g}"
    return str(value)
