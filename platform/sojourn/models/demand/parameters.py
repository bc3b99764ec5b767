"""The parameters of one fit, on the model's own scales, and the rates that they give."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sojourn.models.demand import first_stage
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.pack import Block, matrix
from sojourn.statistics.arrays import Floats


class Parameters(NamedTuple):
    baseline: Floats
    mix: Floats  # (segments - 1, columns): log odds against the last segment
    price: Floats  # (segments,) α
    control: Floats  # (segments,) γ, or empty with no first stage
    first: Floats  # see `first_stage`

    @classmethod
    def of(cls, encoding: Encoding, segments: int, point: Floats, first: Floats) -> Self:
        sizes = [encoding.baseline.width, (segments - 1) * encoding.mix.width, segments]
        baseline, mix, price, control = np.split(point, np.cumsum(sizes))
        return cls(baseline, mix.reshape(segments - 1, encoding.mix.width), price, control, first)

    @property
    def segments(self) -> int:
        return len(self.price)

    @property
    def point(self) -> Floats:
        """What the likelihood is maximised over."""
        return np.concatenate([self.baseline, self.mix.ravel(), self.price, self.control])

    def ordered(self) -> "Parameters":
        """The same model, with its segments from the least price-sensitive to the most."""
        order = np.argsort(-self.price, kind="stable")
        odds = np.vstack([self.mix, np.zeros(self.mix.shape[1])])[order]
        control = self.control[order] if len(self.control) else self.control
        return self._replace(mix=odds[:-1] - odds[-1], price=self.price[order], control=control)

    def log_shares(self, block: Block) -> Floats:
        """log π, with shape (segments, cells)."""
        odds = np.vstack([(matrix(block.mix) @ self.mix.T).T, np.zeros(len(block.arguments))])
        shares: Floats = special.log_softmax(odds, axis=0)
        return shares

    def levels(self, block: Block) -> Floats:
        """Each segment's log rate at a price and residual of zero, with shape (segments, rows)."""
        by_cell = matrix(block.baseline) @ self.baseline + self.log_shares(block)
        levels: Floats = block.spread(by_cell) + block.rows.log_exposure
        return levels

    def log_rates(self, block: Block) -> Floats:
        """Of each segment's bookings at the prices charged, with shape (segments, rows)."""
        log_rates: Floats = self.levels(block) + np.outer(self.price, block.rows.price)
        if len(self.first):
            log_rates += np.outer(self.control, first_stage.residual(self.first, block))
        return log_rates

    def expected(self, block: Block) -> Floats:
        """λ."""
        rate: Floats = np.exp(self.log_rates(block)).sum(axis=0) + 1e-300
        return rate
