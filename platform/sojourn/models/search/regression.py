"""Mean utility regressed on its terms, with instruments and absorbed fixed effects, from sums over the shards."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

from sojourn.models.search.draws import Tickets, replicate_weights, tickets_of
from sojourn.models.search.terms import Terms, known_matrix, matrix
from sojourn.statistics.arrays import Floats

Effects = dict[str, list[Any]]  # each absorbed column's values, in order


class Products(NamedTuple):
    """Cross-products of the instruments Z."""

    instruments: Floats  # Z'Z
    terms: Floats  # Z'X
    rows: int


@dataclass(frozen=True)
class Regression:
    """One shard's products, market after market."""

    terms: Floats  # X
    instruments: Floats  # Z: the exogenous terms, then the excluded instruments
    dummies: Any  # sparse D, of the absorbed effects
    offset: Floats  # the part of mean utility that those effects take, once it is known
    clusters: Tickets  # what the bootstrap resamples: `spec.cluster`, or else markets

    @classmethod
    def of(cls, terms: Terms, effects: Effects, markets: pd.DataFrame) -> Self:
        rows = np.arange(len(markets))
        dummies = [sparse.csr_array((len(rows), 0))]
        for name, levels in effects.items():
            codes = pd.Index(levels).get_indexer(pd.Index(markets[name]))
            dummies.append(sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape=(len(rows), len(levels))))
        return cls(
            known_matrix(terms.utility, terms.linear, markets),
            instruments(terms, markets),
            sparse.hstack(dummies, format="csr"),
            np.zeros(len(rows)),
            tickets_of(markets[terms.spec.cluster or "market"], terms.seed),
        )

    @property
    def columns(self) -> Floats:
        return np.hstack([self.terms, self.instruments])

    def less(self, effects: Floats) -> Self:
        """With the fixed effects of each of `columns` taken out."""
        terms, rest = np.hsplit(self.columns - self.dummies @ effects, [self.terms.shape[1]])
        return replace(self, terms=terms, instruments=rest)

    def weighted(self, replicate: int) -> Floats:
        """Z', with a bootstrap replicate's weights."""
        weighted: Floats = self.instruments.T * replicate_weights(self.clusters, replicate)
        return weighted

    def products(self, replicate: int) -> Products:
        weighted = self.weighted(replicate)
        return Products(weighted @ self.instruments, weighted @ self.terms, len(self.terms))


def instruments(terms: Terms, markets: pd.DataFrame) -> Floats:
    parts = ((terms.utility, terms.exogenous), (terms.instruments, terms.excluded))
    return np.hstack([matrix(design, names, markets, len(markets)) for design, names in parts])


def fixed_effects(gram: Any, sums: Floats) -> Floats:
    """Solve D'D·effects = `sums`, a column at a time. With several absorbed columns D'D is singular, but consistent."""
    scaling = sparse.diags_array(1 / np.maximum(gram.diagonal(), 1))
    solved = [cg(gram, column, rtol=1e-13, M=scaling)[0] if len(column) else column for column in sums.T]
    return np.reshape(solved, sums.shape[::-1]).T


def inverse(symmetric: Floats) -> Floats:
    """Whatever the units of its rows."""
    scale = np.outer(*2 * [1 / np.sqrt(np.abs(np.diag(symmetric)))])
    inverted: Floats = np.linalg.inv(symmetric * scale) * scale
    return inverted


def projector(jacobian: Floats, weighting: Floats) -> Floats:
    """(G'WG)⁻¹G'W, which turns moments into the coefficients that explain them best."""
    weighted = jacobian.T @ weighting
    projected: Floats = inverse(weighted @ jacobian) @ weighted
    return projected
