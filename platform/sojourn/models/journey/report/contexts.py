"""The report's section on what sets each context apart."""

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.models.journey.estimates.estimates import contexts_in_use
from sojourn.report import sections
from sojourn.report.parts import Section

MAX_TERMS_SHOWN = 40  # in a heat map
STANDS_OUT = 0.8  # on the heat map's scale


def relative_contexts(posterior: xr.Dataset, name: str) -> pd.DataFrame:
    """How far each context lies from the average journey, in standard deviations over journeys (Appendix G.2).

    The variance has two parts: between the contexts' posterior means, and each context's posterior variance.
    """
    used = posterior.sel(context=contexts_in_use(posterior))
    share = used["context_share"].mean(["chain", "draw"])
    share = share / share.sum()
    mean = used[name].mean(["chain", "draw"])
    variance = used[name].var(["chain", "draw"])
    difference = mean - (share * mean).sum("context")
    scaled = difference / np.sqrt((share * (variance + difference**2)).sum("context") + 1e-300)
    return pd.DataFrame(scaled.transpose(..., "context").to_pandas())


def contexts_section(posterior: xr.Dataset) -> Section:
    """Heat maps of the contexts' preferences and queries, and a table of what stands out in each."""
    parts = {"Preferences": relative_contexts(posterior, "context_preference")}
    if "context_query" in posterior:
        parts["Queries"] = relative_contexts(posterior, "context_query")
    scaled = pd.concat(parts.values())
    shares = posterior["context_share"].mean(["chain", "draw"]).to_series()[scaled.columns]

    def standing_out(context: int, sign: int) -> str:
        furthest = (sign * scaled[context]).nlargest(3)
        return ", ".join(furthest[furthest > STANDS_OUT].index)

    table = pd.DataFrame(
        {
            "context": scaled.columns,
            "share": [f"{share:.0%}" for share in shares],
            "above average in": [standing_out(context, 1) for context in shares.index],
            "below average in": [standing_out(context, -1) for context in shares.index],
        }
    )
    caption = "Blue is above the average journey and red below it."
    maps = []
    for name, values in parts.items():
        largest = values.abs().max(axis=1).nlargest(MAX_TERMS_SHOWN)
        shown = values.loc[values.index.isin(largest.index)]
        title = f"{name} by context"
        unit = "standard deviations from the average journey"
        maps.append(sections.heat_map_chart(f"context_{name.lower()}", title, shown, unit, "context", 2.5, caption))
    text = [
        "A context is a kind of journey, with its own typical query and its own preferences. "
        "The same customer can be in one context today and in another next month."
    ]
    if _is_blurred(posterior):
        text.append(
            "These contexts shade into one another, and the chains divide the journeys among them in different ways. "
            "Read them as a sketch of how journeys vary, not as fixed segments."
        )
    return Section("What sets each context apart", text, maps, table)


def _is_blurred(posterior: xr.Dataset) -> bool:
    """Whether the contexts' shares vary so much between draws that they are no fixed segments."""
    share = posterior["context_share"].sel(context=contexts_in_use(posterior))
    return float(share.std(["chain", "draw"]).sum()) > 0.15
