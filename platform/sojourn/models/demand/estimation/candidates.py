"""One group's fits of each number of segments."""

from dataclasses import dataclass
from typing import NamedTuple

from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.first_stage import Gram
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit, Problem
from sojourn.statistics.arrays import Floats


class Inflation(NamedTuple):
    """How many times as much the data vary as the family says. See `choice`."""

    dispersion: float = 1.0  # of one row: Pearson's
    design_effect: float = 1.0  # of the price effect: its clustered variance over the family's own


NO_INFLATION = Inflation()


@dataclass(frozen=True)
class Selection:
    """One group's candidate fits, and the one that was chosen."""

    group: str
    encoding: Encoding
    fits_family: bool  # whether the counts are negative binomial
    gram: Gram  # of the first stage
    first_stage_penalty: Floats
    regression: PenalisedFit  # the plain Poisson regression: one segment, with price taken as exogenous
    candidates: list[PenalisedFit]  # one for each of `spec.segments`
    chosen: PenalisedFit
    inflation: Inflation = NO_INFLATION  # that the choice allowed for
    is_plain_choice: bool = True  # whether the chosen fit also has the lowest plain BIC

    def problem(self, fit: PenalisedFit) -> Problem:
        """The problem that one of this group's fits solves."""
        return Problem(self.group, self.encoding, fit.segments, fit.first_stage, fits_family=self.fits_family).at(fit)

    def parameters(self, fit: PenalisedFit) -> Parameters:
        """The parameters of one of this group's fits."""
        return self.problem(fit).parameters(fit.point)
