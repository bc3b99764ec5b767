"""The sizes and the prior of one Stage II model."""

from dataclasses import dataclass, field

import numpy as np

from sojourn.models.messages.estimation.parameters import SPREADS, Effects, Spreads, State
from sojourn.models.messages.estimation.priors import Prior
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Structure:
    """What fixes the shapes of Stage II's parameters, and their prior."""

    stages: int
    segments: int
    message_features: Floats  # the features that the message decides: (messages, 1 + components)
    covariates: int  # the memory terms with coefficients included
    varying: int  # how many of the covariates have effects that differ between segments
    residuals: bool  # whether the model has γ
    prior: Prior = field(default_factory=Prior)

    @property
    def messages(self) -> int:
        """The number of messages."""
        return len(self.message_features)

    @property
    def first_covariate(self) -> int:
        """The position of the first covariate among the features, after the intercept and the components."""
        return int(self.message_features.shape[1])

    @property
    def common_precision(self) -> Floats:
        """The prior precision of each mean effect."""
        return self.prior.common_precision(self.first_covariate + self.covariates)

    def zeros(self) -> Effects:
        """Effects of the right shapes. With one segment, there are no deviations by segment."""
        is_segmented = self.segments > 1
        deviations = self.first_covariate + self.varying if is_segmented else 0
        residuals = self.messages if self.residuals else 0
        return Effects(
            common=np.zeros((self.stages, self.first_covariate + self.covariates)),
            segment=np.zeros((self.stages, self.segments, deviations)),
            message=np.zeros((self.stages, residuals)),
            cell=np.zeros((self.stages, self.segments, residuals if is_segmented else 0)),
        )

    def initial_state(self) -> State:
        """Effects of 0, and spreads that are typical of their priors."""
        scales = np.full((self.stages, len(SPREADS)), self.prior.scale / 2)
        return State(self.zeros(), Spreads(scales, self.prior.variance * np.eye(self.stages)))

    def log_prior(self, effects: Effects, spreads: Spreads) -> float:
        """`Prior.log_density` for effects of this structure."""
        return self.prior.log_density(effects, spreads, self.first_covariate)
