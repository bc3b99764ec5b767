"""What a run stores, and the probabilities that it gives."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from pydantic import BaseModel
from scipy.special import expit

from sojourn.modelling.encoding import ScaledDesign
from sojourn.modelling.storage import JsonFile
from sojourn.statistics.arrays import Floats


class Fitted(BaseModel):
    """The design, and the posterior means of β, for its scaled columns, and of σ."""

    covariates: ScaledDesign
    beta: list[float]
    sigma: float

    def probability(self, visits: pd.DataFrame) -> Floats:
        """Each visit's probability of converting, averaged over the customer's effect by Gauss-Hermite quadrature."""
        nodes, weights = hermegauss(24)
        log_odds = self.beta[0] + self.covariates.matrix(visits) @ self.beta[1:]
        return np.asarray(expit(log_odds[:, None] + self.sigma * nodes) @ weights / weights.sum())


FITTED = JsonFile("fitted.json", Fitted)
