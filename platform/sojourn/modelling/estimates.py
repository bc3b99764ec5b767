"""Build the rows of estimates.csv, and the tree of posterior.nc."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.sampler import ACCEPTANCE, DIVERGING
from sojourn.modelling.shards import Chains
from sojourn.schemas.run import ESTIMATE_COLUMNS
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.diagnostics import diagnose
from sojourn.statistics.intervals import Interval

Labels = str | Sequence[str]  # one for all the rows, or one for each
# (parameter, a cell's coordinates beyond chain and draw) -> its (group, term), or None to leave the cell out
Labeller = Callable[[str, tuple[str, ...]], tuple[str, str] | None]


def from_interval(parameter: Labels, interval: Interval, terms: Sequence[str], group: Labels = "") -> pd.DataFrame:
    """Rows of estimates, one for each term, with no diagnostics of chains."""
    labels = {"parameter": parameter, "group": group, "term": list(terms)}
    return pd.DataFrame(labels | interval._asdict()).reindex(columns=ESTIMATE_COLUMNS)


def from_draws(parameter: str, draws: Floats, terms: Sequence[str], group: Labels = "") -> pd.DataFrame:
    """Rows of estimates from posterior draws of shape (chain, draw, term)."""
    pooled = draws.reshape(-1, len(terms)) if terms else np.empty((1, 0))
    r_hat, ess = diagnose(draws)
    return from_interval(parameter, intervals.credible(pooled), terms, group).assign(r_hat=r_hat, ess=ess)


def last_as_term(parameter: str, place: tuple[str, ...]) -> tuple[str, str]:
    """The usual labels of a cell: its last coordinate is the term, and the others are the group."""
    return "/".join(place[:-1]), "".join(place[-1:])


def from_posterior(posterior: xr.Dataset, label: Labeller = last_as_term) -> pd.DataFrame:
    """A row of estimates for each cell of each variable, whose first dimensions are chain and draw."""
    tables = []
    for name, variable in posterior.data_vars.items():
        axes = [[str(value) for value in variable[axis].values] for axis in variable.dims[2:]]
        labels = [label(str(name), place) for place in product(*axes)]
        kept = [number for number, found in enumerate(labels) if found]
        groups = [found[0] for found in labels if found]
        terms = [found[1] for found in labels if found]
        cells = variable.values.reshape(*variable.shape[:2], -1)
        tables.append(from_draws(str(name), cells[..., kept], terms, groups))
    return joined(tables)


def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table of estimates from several."""
    return pd.concat([table for table in tables if len(table)], ignore_index=True).reindex(columns=ESTIMATE_COLUMNS)


def posterior_tree(posterior: xr.Dataset, chains: Chains | None = None, **groups: xr.Dataset) -> xr.DataTree:
    """The content of posterior.nc, in ArviZ's format. With `chains`, it has their `sample_stats`."""
    groups = {"posterior": posterior} | groups
    if chains and (stats := sample_stats(chains)):
        groups["sample_stats"] = stats
    return xr.DataTree.from_dict(groups)


def sample_stats(chains: Chains) -> xr.Dataset:
    """The acceptance rate of each move and the divergences, at the sweep of each draw. Gibbs steps have neither."""
    stats = xr.Dataset()
    if moves := sorted(chains.acceptance):
        stats[ACCEPTANCE] = ("chain", "draw", "move"), np.stack([chains.acceptance[move] for move in moves], axis=-1)
        stats.coords["move"] = moves
    if chains.diverging:
        stats[DIVERGING] = ("chain", "draw"), divergent_draws(chains)
    return stats.assign_coords({axis: np.arange(size) for axis, size in stats.sizes.items() if axis != "move"})


def divergent_draws(chains: Chains) -> Flags:
    """Whether any trajectory diverged in the sweep of each draw, with shape (chain, draw)."""
    return np.asarray(np.nansum(list(chains.diverging.values()), axis=0) > 0)
