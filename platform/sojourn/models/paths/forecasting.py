"""Forecasts for visits in progress, averaged over draws of the global parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.kernels.distributions import Stream, new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.layout import Forecasts, Index, Outlook, Population, Questions, Singles
from sojourn.kernels.paths.particles import forecast, particle_size
from sojourn.modelling.formulas import parse
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.pack import links, to_steps
from sojourn.models.paths.state import Params, Structure
from sojourn.models.paths.switching import draw_own_chains
from sojourn.models.paths.visits import Flags, Visits
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.streams import generator, hash_uniform

DRAWS, PARTICLES = 8, 64  # particles for each draw
KNOTS = np.array([1, 2, 3, 5, 8, 13, 21, 35, 60, 100, 170, 300])  # steps on; covariates are interpolated between them
WHOLE_VISIT = int(KNOTS[-1])  # views beyond this many more are not counted
_CHAIN_TILES = 512


def spread_positions(length: int, count: int) -> Index:
    """Evenly spaced, and ending with the last."""
    return np.unique(length - 1 - np.arange(count) * length // count)


def each_draw(draws: Draws) -> list[Params]:
    """Chain by chain."""
    places = np.ndindex(draws["weights"].shape[:2])
    return [Params(sweeps=0, **{name: values[place] for name, values in draws.items()}) for place in places]


@dataclass(frozen=True)
class Forecaster:
    """One draw of the model, ready for the kernel."""

    population: Population
    outlook: Outlook
    seeds: Stream

    @classmethod
    def of(cls, encoding: Encoding, params: Params, key: int) -> Self:
        structure, rng = Structure.of(encoding), generator(key)
        nothing = np.zeros((_CHAIN_TILES, structure.states + 1, structure.states, WIDTH), np.float32)
        moves = draw_own_chains(structure, params, nothing, nothing[:, 0], rng).moves
        roots = structure.gap_roots(params.covariance).swapaxes(0, 1).astype(np.float32, order="C")
        outlook = Outlook(
            roots, moves, encoding.fleeting.spread(len(encoding.terms)), links(encoding.spec)[1], encoding.target
        )
        return cls(structure.population(params), outlook, new_stream(rng))


def forecasters(encoding: Encoding, draws: Draws) -> list[Forecaster]:
    return [Forecaster.of(encoding, params, key) for key, params in enumerate(each_draw(draws))]


class Asked:
    """Visits, and for each view how many steps on to look from it: 0 for no forecast."""

    def __init__(self, encoding: Encoding, visits: Visits, horizon: Index) -> None:
        wanted = horizon > 0
        self._rows, self._states, self._size = int(wanted.sum()), encoding.spec.states, len(encoding.categories)
        self._steps = to_steps(encoding, visits)
        self._questions = Questions(
            row=np.where(wanted, wanted.cumsum() - 1, -1),
            horizon=horizon[wanted],
            knots=KNOTS,
            future=covariates_ahead(encoding, visits, wanted, KNOTS),
            tickets=(hash_uniform(visits.customers, 0, "particles") * 2**48).astype(np.int64),
        )

    def answer(self, draws: Sequence[Forecaster], particles: int = PARTICLES, ahead: int = 0) -> Forecasts:
        """`ahead` is how many of the coming pages to give the chances of."""
        size = self._size
        shapes = [(self._states,), (size + 1,), (size, size + 1), (ahead, size), (size,), ()]
        out = Forecasts(*(np.zeros((self._rows, *shape), np.float32) for shape in shapes))
        cloud = aligned((-(-particles // WIDTH), particle_size(draws[0].population), WIDTH))
        for one in draws:
            forecast(self._steps, one.population, one.outlook, self._questions, cloud, one.seeds, out)
        out = Forecasts(*(sums / np.float32(len(draws)) for sums in out))
        # The next choice has chances of its own, which are finer than the counts of what was played out.
        following = _shares(out.next)
        out.ahead[:, :1] = following[:, None, :-1]
        return out._replace(
            next=following, paths=_shares(out.paths) * following[:, :-1, None], conversion=out.conversion.clip(0, 1)
        )


def _shares(weights: Floats) -> Singles:
    weights = weights + np.float32(1e-20)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), np.float32)


def covariates_ahead(encoding: Encoding, visits: Visits, views: Flags, steps: Index) -> Singles:
    """Shape (views, steps, covariates). Depth grows, what is fleeting takes its mean, and all else stays as it is."""
    design, count = encoding.covariates.design, int(views.sum())
    used = {"depth", *parse(design.formula, design.key).columns()}
    columns = {name: np.repeat(visits.columns[name][views], len(steps)) for name in used}
    columns["depth"] = columns["depth"] + np.tile(steps, count)
    x = np.ascontiguousarray(encoding.x(columns))
    x[:, encoding.fleeting.positions] = encoding.fleeting.mean
    return x.reshape(count, len(steps), len(encoding.terms))
