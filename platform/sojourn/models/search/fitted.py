"""What a run of the search model stores: the files of its `model` folder, its table, and the `fit` of its summary.

The names of all these fields are the stored format.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, NotRequired, Self

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from sojourn.modelling.storage import JsonFile, ModelFiles
from sojourn.modelling.summary import FitSummary
from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.models.search.estimation.profile import ChiSquaredTest
from sojourn.models.search.estimation.solution import Solution


@dataclass(frozen=True)
class FittedModel:
    """The encoding and the point estimates, which are all that questions need."""

    encoding: Annotated[Encoding, Field(alias="terms")]
    point: list[float]  # the nonlinear coefficients
    linear: list[float]
    unobserved: float = 0.0  # the mean of ξ, which is not zero if effects were absorbed

    @classmethod
    def of(cls, solution: Solution) -> Self:
        """The model at an optimum."""
        return cls(solution.encoding, solution.point.tolist(), solution.linear.tolist())

    @property
    def coefficients(self) -> Coefficients:
        """The nonlinear coefficients, by parameter."""
        return self.encoding.coefficients(np.array(self.point))


class Economics(TypedDict, total=False):
    """What a fit implies, as means over the products unless noted. A value that is undefined is None."""

    share: float | None
    searched: float | None
    mean_utility: float | None
    unobserved: float | None
    price: float | None
    markup: float | None
    marginal_cost: float | None
    elasticity: float | None  # in the product's own price
    elasticity_fixed_sets: float | None
    negative_cost: float | None  # the share of the marginal costs that are negative
    weighted_elasticity: float | None  # weighted by sales, as is the next
    weighted_elasticity_fixed_sets: float | None
    gross_surplus: float | None  # a mean over the markets, as are the next two
    surplus: float | None
    like_high_prices: float | None  # the share of consumers whose price effect is 0 or more, unless it is negligible
    cost_effects: dict[str, float]  # by term of cost: the derivative of a firm's log sales
    search_costs: dict[str, float]  # by term of cost: the price cut that makes up for one more unit
    intervals: dict[str, list[float]]  # of 95%, by the name of a mean or by its `term_key`


def term_key(name: str, term: str) -> str:
    """What `Economics.intervals` calls a mean that is given by term."""
    return f"{name} {term}"


class EstimateColumns(TypedDict):
    """Some columns of a table of estimates."""

    parameter: list[str]
    term: list[str]
    estimate: list[float]
    se: list[float]


class BaselineFit(TypedDict):
    """The results of a simpler model."""

    estimates: EstimateColumns
    economics: Economics


class SetSizes(TypedDict):
    """The shares of searches that visit 0, 1, 2, and 3 or more firms, and then the mean number visited."""

    observed: list[float]
    predicted: list[float]


class Comparisons(TypedDict):
    """What the report sets beside the fit."""

    profile: list[list[float]]  # pairs of a fixed weight and the log likelihood there
    sizes: SetSizes | None
    baselines: Annotated[dict[str, BaselineFit], Field(alias="rivals")]


MODEL_FILE = JsonFile("model.json", FittedModel)
COMPARISONS_FILE = JsonFile("detail.json", Comparisons)
PRODUCTS_TABLE = "products"  # with markets: each product's results in each market, from which ξ is read again


@dataclass(frozen=True)
class Fitted:
    """The content of a run's `model` folder."""

    model: FittedModel
    comparisons: Comparisons

    @classmethod
    def load(cls, files: Mapping[str, bytes]) -> Self:
        """The fit in a run's files."""
        return cls(MODEL_FILE.read(files), COMPARISONS_FILE.read(files))

    def files(self) -> ModelFiles:
        """The files to store."""
        return MODEL_FILE.write(self.model) | COMPARISONS_FILE.write(self.comparisons)


class SearchSummary(FitSummary):
    """The `fit` of summary.json. A key that does not apply to a job is left out."""

    evaluations: int
    errors: str  # "robust", "classical", "clustered" or "bootstrap"
    log_likelihood: NotRequired[float]
    gmm_objective: NotRequired[float]
    overidentification: NotRequired[ChiSquaredTest]  # Hansen's test
    starts_agreeing: NotRequired[int]
    replicates: NotRequired[int]
    weight_tests: NotRequired[dict[str, ChiSquaredTest]]
    first_stage_f: NotRequired[dict[str, float]]
    outside_option: NotRequired[bool]  # only if it is false
    markets: NotRequired[int]
    products_in_markets: NotRequired[int]
    searches: NotRequired[int]
    purchases: NotRequired[int]
    searches_held_out: NotRequired[int]
    searches_scored: NotRequired[int]
    economics: NotRequired[Economics]
