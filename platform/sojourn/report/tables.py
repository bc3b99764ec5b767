"""Tables as a person would write them."""

import pandas as pd


def cell(value: str | float) -> str:
    """A value of a table, as a person would write it."""
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    if float(value).is_integer() or abs(value) >= 1000:
        return f"{value:z,.0f}"
    return f"{value:.3f}" if abs(value) >= 0.01 else f"{value:.2g}"


def without_empty_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table without the columns that have no value in any row."""
    return frame.loc[:, [bool((frame[name].notna() & frame[name].ne("")).any()) for name in frame]]
