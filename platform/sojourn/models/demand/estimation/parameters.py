"""The parameters of one fit, on the model's own scales, and the rates that they give."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sojourn.models.demand.data.shard import Block, to_scipy
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.family import POISSON, Family
from sojourn.statistics.arrays import Floats

NO_EFFECTS = np.empty(0)  # the absorbed effects of a model that has none
MIN_RATE = 1e-300  # added to λ, as in the kernel, so that its log is finite


class Parameters(NamedTuple):
    """The coefficients of both stages, for standardised columns and for prices in units of the mean price."""

    baseline: Floats  # (columns,) β
    mix: Floats  # (segments - 1, columns) μ: log odds against the last segment
    price: Floats  # (segments,) α
    control: Floats  # (segments,) γ, or empty with no first stage
    first_stage: Floats  # see the module `first_stage`
    absorbed: Floats = NO_EFFECTS  # (effects,) the fixed effects of `spec.absorb`
    family: Family = POISSON

    @classmethod
    def of(
        cls,
        encoding: Encoding,
        segments: int,
        point: Floats,
        first_stage: Floats,
        absorbed: Floats = NO_EFFECTS,
        family: Family = POISSON,
    ) -> Self:
        """The parameters at an optimiser's `point`."""
        sizes = [encoding.baseline.width, (segments - 1) * encoding.mix.width, segments]
        baseline, mix, price, control = np.split(point, np.cumsum(sizes))
        mix = mix.reshape(segments - 1, encoding.mix.width)
        return cls(baseline, mix, price, control, first_stage, absorbed, family)

    @property
    def segments(self) -> int:
        """K, the number of segments."""
        return len(self.price)

    @property
    def point(self) -> Floats:
        """The vector that the likelihood is maximised over: β, μ, α and γ."""
        return np.concatenate([self.baseline, self.mix.ravel(), self.price, self.control])

    def ordered(self) -> "Parameters":
        """The same model, with its segments relabelled from the least price-sensitive to the most."""
        order = np.argsort(-self.price, kind="stable")
        log_odds = np.vstack([self.mix, np.zeros(self.mix.shape[1])])[order]
        control = self.control[order] if len(self.control) else self.control
        return self._replace(mix=log_odds[:-1] - log_odds[-1], price=self.price[order], control=control)

    def log_shares(self, block: Block) -> Floats:
        """log π, with shape (segments, cells)."""
        log_odds = np.vstack([(to_scipy(block.mix) @ self.mix.T).T, np.zeros(block.cells)])
        log_shares: Floats = special.log_softmax(log_odds, axis=0)
        return log_shares

    def intercepts(self, block: Block) -> Floats:
        """Each segment's log rate at a price and residual of zero, with shape (segments, rows)."""
        by_cell = to_scipy(block.baseline) @ self.baseline + self.log_shares(block)
        if len(self.absorbed):
            by_cell += block.levels.offset(self.absorbed)
        intercepts: Floats = block.to_rows(by_cell) + block.rows.log_exposure
        return intercepts

    def log_rates(self, block: Block) -> Floats:
        """The log of each segment's expected bookings at the prices charged, with shape (segments, rows)."""
        log_rates: Floats = self.intercepts(block) + np.outer(self.price, block.rows.price)
        if len(self.first_stage):
            log_rates += np.outer(self.control, first_stage.residual(self.first_stage, block))
        return log_rates

    def expected(self, block: Block) -> Floats:
        """λ, the expected bookings, with shape (rows,)."""
        rate: Floats = np.exp(self.log_rates(block)).sum(axis=0) + MIN_RATE
        return rate
