"""Explode rows that list products, as Segment's do or as in `a|b|c`, into a row for each product.

A row may also name the product that was chosen from its list. It then becomes the list's impressions and a click.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk, UnlistedRows
from sojourn.ingest.formats.items import explode_items, is_event
from sojourn.ingest.formats.list_cells import ParallelLists
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, Mask, is_list, is_text, mask, null_where, positions_within
from sojourn.ingest.values.hashes import mix64
from sojourn.ingest.values.text import as_text

_UNLISTED = "unlisted"  # the mark of a row that lists one product or none


def explode_products(lists: ParallelLists, plan: Plan, header: str) -> Chunk:
    """A row for each product that the column `header` lists, with its attributes from the parallel lists."""
    chunk, counts = lists.chunk, lists.counts
    chosen = _chosen_products(chunk, plan)
    items = {chunk.columns[position][0]: values for position, values in lists.elements.items()}
    if "rank" in plan.columns and "rank" not in plan.source.columns and not chunk.find(["rank"]):
        items["rank"] = _ranks(chunk, plan, counts)

    chunk = _with_single_items(chunk, items, counts)
    is_unlisted = counts <= 1
    # An unread list is dropped, or it would be copied for each product.
    columns = [(name, values) for name, values in chunk.columns if not is_list(values.type) or plan.wants(name)]
    marked = replace(chunk, columns=columns, marks={**chunk.marks, _UNLISTED: is_unlisted})
    if chosen is not None and "event" in plan.columns:
        exploded = _explode_with_choices(marked, plan, items, counts, header, chosen)
    else:
        exploded = explode_items(marked, plan, list(items.items()), counts)

    all_chunks_are_exploded = plan.source.list_separator and chunk.all_columns
    if all_chunks_are_exploded or not is_unlisted.any():
        return exploded
    # Where one product became an impression and a click, the click stands for the row.
    positions = np.flatnonzero(exploded.marked(_UNLISTED) & ~exploded.marked("impression"))
    return replace(exploded, unlisted=UnlistedRows(positions, chunk.take(np.flatnonzero(is_unlisted))))


def _chosen_products(chunk: Chunk, plan: Plan) -> pa.Array | None:
    """The product that was chosen from each row's list, or None if no column tells.

    Unless the job names that column, one called `product` beside the list serves too.
    """
    headers = list(plan.auxiliary_headers("clicked_product"))
    list_is_called_product = set(chunk.find(["product"])) & set(chunk.find(plan.headers("product")))
    if "clicked_product" not in plan.source.columns and not list_is_called_product:
        headers.append("product")
    return chunk.text(headers) if chunk.find(headers) else None


def _ranks(chunk: Chunk, plan: Plan, counts: Integers) -> pa.Array:
    """Each item's place in its list, from 1. The only item of an event that is no impression has none."""
    if "event" in plan.columns:
        is_ranked = is_event(chunk, plan, ["impression"]) | (counts > 1)
    else:
        is_ranked = np.ones(len(counts), bool)
    return pa.array(positions_within(counts) + 1, mask=~np.repeat(is_ranked, counts))


def _with_single_items(chunk: Chunk, items: dict[str, pa.Array], counts: Integers) -> Chunk:
    """The chunk with each list replaced by its item if it has just one, and otherwise by a missing value.

    An event that is not about products is not exploded, and keeps its item's values this way. In a row that lists no
    product, a cell that is no list stays.
    """
    only_item = pa.array(np.cumsum(counts) - 1, mask=counts != 1)
    columns = []
    for name, cells in chunk.columns:
        if name not in items:
            columns.append((name, cells))
            continue
        values = items[name].take(only_item)
        if is_text(cells.type):
            text = as_text(cells)
            looks_like_list = mask(pc.match_substring_regex(text, r"^\[|\|"))
            values = pc.if_else((counts == 0) & ~looks_like_list, text, as_text(values))
        columns.append((name, values))
    return replace(chunk, columns=columns)


def _explode_with_choices(
    chunk: Chunk, plan: Plan, items: dict[str, pa.Array], counts: Integers, header: str, chosen: pa.Array
) -> Chunk:
    """Explode a chunk whose rows may have a chosen product beside their list.

    An impression or click that has both becomes the list's impressions and then a click. Any other event with a chosen
    product, such as a purchase, is about that product alone.
    """
    has_choice = mask(chosen.is_valid())
    is_browsing = is_event(chunk, plan, ["impression", "click"])
    keeps_list = (counts > 0) & (is_browsing | ~has_choice)

    # A row that has both is doubled: first for its list, and then for its choice.
    source_row = np.repeat(np.arange(len(counts)), np.where(keeps_list & has_choice, 2, 1))
    is_last_copy = np.diff(source_row, append=-1) != 0
    is_choice: Mask = has_choice[source_row] & is_last_copy
    chunk = chunk.take(source_row)

    columns = []
    for name, values in chunk.columns:
        if name in items:
            values = null_where(values, pa.array(is_choice))
        if name == header:
            values = pc.if_else(is_choice, chosen.take(source_row), as_text(values))
        columns.append((name, values))
    marks = {"click": is_choice & is_browsing[source_row], "impression": ~is_choice & has_choice[source_row]}
    assert chunk.hashes is not None
    hashes = np.where(is_choice, mix64(chunk.hashes), chunk.hashes)
    chunk = replace(chunk, columns=columns, hashes=hashes, marks={**chunk.marks, **marks})

    is_kept = np.repeat(keeps_list, counts)
    kept_items = [(name, values.filter(is_kept)) for name, values in items.items()]
    return explode_items(chunk, plan, kept_items, np.where(is_choice, 0, counts[source_row]))
