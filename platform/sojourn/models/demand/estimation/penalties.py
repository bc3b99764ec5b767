"""The quadratic penalties of both stages (the paper's section 5.2), with their weights.

Each spline has a roughness penalty, whose weight `smoothing` chooses. The fixed penalties centre the splines, and add
ridges, which are normal priors in all but name. The ridges keep finite the coefficients that the data would send to
infinity, and move no other by a visible amount.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sojourn.models.demand.encoding.basis import Basis
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.statistics.arrays import Floats

RIDGE = 1e-4  # a standard deviation of 100, for a level with no bookings
MIXTURE_RIDGE = 1e-2  # one of 10, for a segment that vanishes
FIRST_STAGE_RIDGE = 1e-4
# A spline and the intercept can trade a constant at no cost to the fit, so any weight holds the spline's mean at zero.
CENTRING = 1e4


@dataclass(frozen=True)
class Penalty:
    """A penalty θ'Pθ / 2, which is taken from the log likelihood."""

    fixed: Floats  # (parameters, parameters)
    roughness: Floats  # (splines, parameters, parameters)

    def at(self, smoothing: Floats) -> Floats:
        """The matrix P. `smoothing` has the log, to base 10, of each spline's weight ρ."""
        return self.fixed + np.tensordot(10.0**smoothing, self.roughness, 1)


def demand_penalty(encoding: Encoding, segments: int, has_control: bool) -> Penalty:
    """The penalty on `Parameters.point`. The splines of the baseline come first, then those of the mix.

    That of the mix is on each segment's departure from the mean of all, so that no label is special.
    """
    contrasts = 2 * (np.eye(segments - 1) - 1 / segments)
    price_effects = 2 * segments if has_control else segments  # α and γ
    on_baseline = _fixed(encoding.baseline, RIDGE)
    on_mix = np.kron(contrasts, _fixed(encoding.mix, MIXTURE_RIDGE, on_all=True))
    on_price = np.eye(price_effects) * (MIXTURE_RIDGE if segments > 1 else RIDGE)
    fixed = linalg.block_diag(on_baseline, on_mix, on_price)

    roughness = [linalg.block_diag(spline, 0 * on_mix, 0 * on_price) for spline in _roughness(encoding.baseline)]
    if segments > 1:
        for spline in _roughness(encoding.mix):
            roughness.append(linalg.block_diag(0 * on_baseline, np.kron(contrasts, spline), 0 * on_price))
    return Penalty(fixed, np.reshape(roughness, (len(roughness), *fixed.shape)))


def first_stage_penalty(encoding: Encoding) -> Penalty:
    """The penalty on the first stage's coefficients: those of the controls, then of the instrument."""
    assert encoding.instrument
    instruments = encoding.instrument.width - 1
    fixed = linalg.block_diag(_fixed(encoding.controls, FIRST_STAGE_RIDGE), FIRST_STAGE_RIDGE * np.eye(instruments))
    roughness = np.pad(_roughness(encoding.controls), [(0, 0), (0, instruments), (0, instruments)])
    return Penalty(fixed, roughness)


def _fixed(basis: Basis, ridge: float, on_all: bool = False) -> Floats:
    """The penalty that centres the splines, and a ridge, which unless `on_all` spares them and the intercept."""
    ridges = np.full(basis.width, ridge if on_all else 0.0)
    ridges[1 : basis.linear_width] = ridge
    penalty = np.diag(ridges)
    for span in basis.spans:
        penalty[span, span] += CENTRING * np.outer(basis.means[span], basis.means[span])
    return penalty


def _roughness(basis: Basis) -> Floats:
    """Each spline's difference penalty, with shape (splines, width, width)."""
    penalties = np.zeros((len(basis.splines), basis.width, basis.width))
    for penalty, spline, span in zip(penalties, basis.splines, basis.spans, strict=True):
        penalty[span, span] = spline.penalty()
    return penalties
