"""Forecasts for visits in progress, by a particle filter for each of some draws of the global parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.kernels.distributions import Stream, new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.layout import ForecastParams, Forecasts, Population, Requests, Scenario, Singles
from sojourn.kernels.paths.particles import forecast, particle_size
from sojourn.models.paths.data.outcomes import WHOLE_VISIT
from sojourn.models.paths.data.shard import links, to_steps
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimation.state import Params, each_draw, to_population
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.estimation.switching import draw_customer_chains
from sojourn.statistics.arrays import Arrays, Draws, Floats, Integers
from sojourn.statistics.streams import generator, hash_uniform

PARTICLES = 64  # for each draw
# Numbers of steps on. Between them, the coming views' covariates are interpolated.
KNOTS = np.array([1, 2, 3, 5, 8, 13, 21, 35, 60, 100, 170, WHOLE_VISIT])
_PRIOR_TILES = 512  # of hidden chains drawn from the prior, from which particles take theirs
_NO_SCENARIO = Scenario(np.empty((0, 0), np.float32), np.empty((0, 0), np.float32), np.empty((0, 0, 0), np.float32))


@dataclass(frozen=True)
class PreparedDraw:
    """One draw of the global parameters as the filter's kernel takes it, with its own random numbers."""

    population: Population
    params: ForecastParams
    seeds: Stream

    @classmethod
    def of(cls, encoding: Encoding, params: Params, key: int) -> Self:
        """Prepare a draw. `key` seeds its random numbers."""
        structure = Structure.of(encoding)
        rng = generator(key)
        no_history = np.zeros((_PRIOR_TILES, structure.states + 1, structure.states, WIDTH), np.float32)
        chains = draw_customer_chains(structure, params, counts=no_history, time=no_history[:, 0], rng=rng)
        forecast_params = ForecastParams(
            roots=structure.difference_roots(params.covariance).swapaxes(0, 1).astype(np.float32, order="C"),
            transitions=chains.transitions,
            covariate_root=encoding.time_varying.root(structure.covariates),
            link=links(encoding.spec).within_visit,
            conversion_page=encoding.conversion_page,
        )
        return cls(to_population(structure, params), forecast_params, new_stream(rng))


def prepare_draws(encoding: Encoding, draws: Draws) -> list[PreparedDraw]:
    """Every draw, chain by chain, ready for the filter."""
    return [PreparedDraw.of(encoding, params, key) for key, params in enumerate(each_draw(draws))]


class ParticleFilter:
    """The filter for some visits. `horizon` says, for each view, how many steps on to look: 0 for no forecast."""

    def __init__(self, encoding: Encoding, visits: Visits, horizon: Integers) -> None:
        wanted = horizon > 0
        self._encoding = encoding
        self._steps = to_steps(encoding, visits)
        self._requests = Requests(
            row=np.where(wanted, wanted.cumsum() - 1, -1),
            horizon=horizon[wanted],
            knots=KNOTS,
            future=encoding.covariates_ahead(visits.columns_at(wanted), KNOTS),
            keys=(hash_uniform(visits.customers, 0, "particles") * 2**48).astype(np.int64),
        )

    def forecast(self, draws: Sequence[PreparedDraw], particles: int = PARTICLES, ahead: int = 0) -> Forecasts:
        """The mean forecasts over the draws. `ahead` is how many of the coming pages to give the probabilities of."""
        sums = self._zeros(ahead)
        self._run(draws, particles, sums, _NO_SCENARIO, sums)
        return _mean(sums, len(draws))

    def compare(
        self, draws: Sequence[PreparedDraw], views: Arrays, first_views: Arrays, particles: int = PARTICLES
    ) -> tuple[Forecasts, Forecasts]:
        """The forecasts as they are, and with other covariates and demographics; see `Fitted.compare`."""
        encoding = self._encoding
        scenario = Scenario(
            x=encoding.covariate_matrix(views),
            demographics=np.ascontiguousarray(encoding.demographic_matrix(first_views), np.float32),
            future=encoding.covariates_ahead(views, KNOTS),
        )
        before = self._zeros(ahead=0)
        after = self._zeros(ahead=0)
        self._run(draws, particles, before, scenario, after)
        return _mean(before, len(draws)), _mean(after, len(draws))

    def _run(
        self, draws: Sequence[PreparedDraw], particles: int, sums: Forecasts, scenario: Scenario, changed: Forecasts
    ) -> None:
        """Add every draw's forecasts to `sums`, and those under the scenario to `changed`."""
        groups = -(-particles // WIDTH)
        memory = aligned((groups, particle_size(draws[0].population), WIDTH))
        for draw in draws:
            forecast(
                self._steps, draw.population, draw.params, self._requests, memory, draw.seeds, sums, scenario, changed
            )

    def _zeros(self, ahead: int) -> Forecasts:
        rows = len(self._requests.horizon)
        size = len(self._encoding.categories)
        return Forecasts(
            state=np.zeros((rows, self._encoding.spec.states), np.float32),
            next=np.zeros((rows, size + 1), np.float32),
            paths=np.zeros((rows, size, size + 1), np.float32),
            ahead=np.zeros((rows, ahead, size), np.float32),
            views_left=np.zeros((rows, size), np.float32),
            conversion=np.zeros(rows, np.float32),
        )


def _mean(sums: Forecasts, draws: int) -> Forecasts:
    """The next choice's GHK probabilities are finer than the rollouts' counts, so they replace those everywhere."""
    mean = Forecasts(*(values / np.float32(draws) for values in sums))
    next_choice = _normalised(mean.next)
    mean.ahead[:, :1] = next_choice[:, None, :-1]
    paths = _normalised(mean.paths) * next_choice[:, :-1, None]
    return mean._replace(next=next_choice, paths=paths, conversion=mean.conversion.clip(0, 1))


def _normalised(weights: Floats) -> Singles:
    weights = weights + np.float32(1e-20)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), np.float32)
