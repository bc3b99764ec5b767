"""Individual searches as flat arrays."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.models.search.data.draws import Hashes, digital_shifts, hashes_of
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.inputs.rows import PRODUCT_ROW, SEARCH_NUMBER, customers, offsets_of, search_ids
from sojourn.schemas.tables import place
from sojourn.statistics.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Searches:
    """One shard's searches. A search lists firms, and a firm lists options."""

    firm_offsets: Integers  # (searches + 1,) into firms
    option_offsets: Integers  # (firms + 1,) into options
    utility_terms: Floats  # (options, nonlinear terms of utility)
    random_terms: Floats  # (options, terms of utility with random coefficients)
    cost_terms: Floats  # (firms, terms of cost): the mean over the firm's options
    searched: Flags  # (firms,)
    bought: Flags  # (options,)
    product: Integers  # (options,) rows of the shard's markets; empty if it has none
    shifts: Integers  # (searches, random coefficients) of each search's quasi-random draws
    clusters: Hashes  # one for each term of the likelihood: a search, or with `panel` a customer
    panel: sparse.csr_array | None  # (customers, searches) ones, if random coefficients stay with a customer

    @classmethod
    def of(cls, encoding: Encoding, options: pd.DataFrame) -> Self:
        """The arrays of the options in `Rows`. Outcomes that the rows lack are taken as false."""
        search_bounds = offsets_of(options[SEARCH_NUMBER])
        firm_bounds = offsets_of(options[SEARCH_NUMBER], options["firm"])
        first_rows = options.iloc[search_bounds[:-1]]
        hashes = hashes_of(search_ids(first_rows), encoding.seed)
        has_markets = PRODUCT_ROW in options
        is_panel = encoding.spec.random_by == "customer" and "customer" in options
        if is_panel:
            hashes = hashes_of(_panel_ids(first_rows), encoding.seed)
        clusters = hashes
        if encoding.spec.cluster in options and not has_markets:
            clusters = hashes_of(first_rows[encoding.spec.cluster], encoding.seed)
        panel = None
        if is_panel:
            panel, clusters = _panel(hashes, clusters)

        matrix = partial(encoding.matrix, data=options, rows=len(options), place=partial(place, options))
        costs = matrix(encoding.cost, encoding.nonlinear["cost"])
        return cls(
            firm_offsets=np.searchsorted(firm_bounds, search_bounds),
            option_offsets=firm_bounds,
            utility_terms=matrix(encoding.utility, encoding.nonlinear_utility),
            random_terms=matrix(encoding.utility, encoding.spec.random_utility),
            cost_terms=np.add.reduceat(costs, firm_bounds[:-1]) / np.diff(firm_bounds)[:, None],
            searched=_outcome(options, "searched")[firm_bounds[:-1]],
            bought=_outcome(options, "bought"),
            product=options[PRODUCT_ROW].to_numpy(np.int64) if has_markets else np.empty(0, np.int64),
            shifts=digital_shifts(hashes, encoding.random_dimensions),
            clusters=clusters,
            panel=panel,
        )

    def __len__(self) -> int:
        return len(self.shifts)

    @property
    def row_offsets(self) -> Integers:
        """The bounds of each search among the options, with shape (searches + 1,)."""
        return self.option_offsets[self.firm_offsets]

    def to_options(self, by_firm: Floats) -> Floats:
        """Each firm's value, repeated for each of its options."""
        return np.repeat(by_firm, np.diff(self.option_offsets))


def _panel_ids(first_rows: pd.DataFrame) -> pd.Series:
    """Who keeps one draw of the random coefficients. Shards hold whole markets, so a customer is new in each."""
    ids = customers(first_rows)
    return first_rows["market"] + "/" + ids if PRODUCT_ROW in first_rows else ids


def _panel(customer: Hashes, cluster: Hashes) -> tuple[sparse.csr_array, Hashes]:
    """The matrix that sums each customer's searches, and each customer's cluster."""
    distinct, row = np.unique(np.column_stack([cluster, customer]), axis=0, return_inverse=True)
    count = len(customer)
    return sparse.csr_array((np.ones(count), (row, np.arange(count))), shape=(len(distinct), count)), distinct[:, 0]


def _outcome(options: pd.DataFrame, name: str) -> Flags:
    return options[name].to_numpy(bool) if name in options else np.zeros(len(options), bool)
