"""Show results in a terminal."""

import json
import textwrap

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from sojourn.modelling.questions import Question
from sojourn.report.tables import cell, without_empty_columns
from sojourn.schemas.run import DataSummary

HELP_WIDTH = 100


def show_table(frame: pd.DataFrame, title: str = "") -> None:
    """Print a table on standard output, leaving out columns that are empty."""
    frame = without_empty_columns(frame)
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


def describe_rows(summary: DataSummary) -> str:
    """The summary's `data` in a sentence or two."""
    data = summary.model_dump()
    reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in data["set_aside"].items() if count)
    found = ", ".join(f"{data[name]:,} {name}" for name in ("customers", "sessions", "journeys") if name in data)
    text = f"Read {data['rows_read']:,} rows and used {data['rows_used']:,}"
    return text + (f" (set aside: {reasons})." if reasons else ".") + (f" Found {found}." if found else "")


def describe_question(name: str, question: Question) -> str:
    """What a question computes, and a line for each of its options."""
    lines = [f"{name}: {question.description}".rstrip(": ")]
    for option, field in question.options.model_fields.items():
        default = field.get_default(call_default_factory=True)
        state = " (required)" if field.is_required() else f" (default: {json.dumps(default, default=str)})"
        meaning = " ".join((field.description or "").split())
        lines.append(f"  {option}{'' if default is None else state}: {meaning}".rstrip(": "))
    return "\n".join(textwrap.fill(line, HELP_WIDTH, subsequent_indent="      ") for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return cell(value)
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)
