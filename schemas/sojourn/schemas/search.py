"""The job file of the search model."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sojourn.schemas.job import Bootstrap, Fit, Job, Names, Section, later_key

CostFunction = Literal["linear", "exp", "log_expm1"]
Method = Literal["exact", "quadrature", "enumeration", "closed_form", "simulation"]


def _check_weight(value: object) -> object:
    is_weight = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 1
    if not is_weight and value not in (None, "estimate"):
        raise ValueError('write "estimate", or a number from 0 up to but not including 1')
    return value


class SearchSpec(Section):
    """What customers like, what searching costs them, and how both are estimated."""

    utility: str
    """A formula for a product's utility, such as `price + C(brand)`."""
    cost: str | None = None
    """A formula for the cost of searching a firm, such as `position`. Left out, everyone sees every firm."""
    cost_function: CostFunction = "linear"
    """The cost, given its formula's value z: z itself, exp(z), or log(exp(z) − 1)."""
    weight: Annotated[float | Literal["estimate"] | None, BeforeValidator(_check_weight)] = None
    """The weight of expected utility against cost in the choice of where to search. Left out, it is estimated from
    `options`, and is 0.5 with shares alone."""
    at_least_one_search: bool = False
    """Whether `options` holds only customers who searched some firm."""
    outside_option: bool | None = later_key()
    """Whether a customer can buy nothing. Left out, it is false if `options` is given alone and every search in it ends
    in a purchase, and true otherwise. If it is set to false, searches with no purchase are set aside."""
    random_utility: Names = []
    """Terms of `utility` whose coefficients are normally distributed over customers."""
    random_cost: Names = []
    """The same for terms of `cost`."""
    price_coefficient: Literal["normal", "lognormal"] | None = later_key()
    """The distribution of the random coefficient of price; left out, `normal`. A lognormal one has one sign for all."""
    random_by: Literal["search", "customer"] | None = later_key()
    """What draws its own random coefficients; left out, each `search`. A `customer` keeps them across searches."""
    demographics: Names = []
    """With `markets`, the formulas' columns that describe a customer. They come from `consumers` and `options`."""
    instruments: str | None = None
    """With `markets`, a formula of the excluded instruments. Left out, every term is taken as exogenous."""
    endogenous: Names = ["price"]
    """The columns whose terms the instruments stand in for."""
    absorb: Names = []
    """With `markets`, columns whose fixed effects are removed from mean utility without being reported."""
    cluster: str | None = None
    """A column within whose values errors may be correlated: of `markets` if there is one, or else of `options`."""
    errors: Literal["robust", "classical"] = "robust"
    """The kind of standard errors, unless they are clustered or bootstrapped."""
    gmm_steps: Literal[1, 2] = 1
    """With shares alone: 1 weighs the moments as two-stage least squares does, and 2 then weighs them efficiently."""
    draws: int = Field(default=32, ge=1, le=65_536)
    """Draws of the random coefficients for each search."""
    market_draws: int = Field(default=256, ge=1, le=65_536)
    """The same for each market, if there is no `consumers` table."""
    method: Method = "exact"
    """How the fit sums over sets of firms. `exact` takes the quickest of a closed form, enumeration and quadrature."""
    simulation_draws: int = Field(default=529, ge=1, le=1_000_000)
    """Quasi-random sets of firms, for the method `simulation`."""
    bandwidth: float = Field(default=0.001, gt=0, le=0.5)
    """How much the method `simulation` smooths."""

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.cost is None and (self.weight is not None or self.random_cost):
            raise ValueError("`weight` and `random_cost` describe search, so add `cost` or remove them")
        if self.random_by == "customer" and not (self.random_utility or self.random_cost):
            raise ValueError("`random_by` is for random coefficients, so add `random_utility` or remove it")
        if self.cluster and self.errors == "classical":
            raise ValueError('errors cannot be both "classical" and clustered; remove `errors` or `cluster`')
        return self


class SearchFit(Fit):
    """How the optimum is looked for."""

    starts: int = Field(default=1, ge=1, le=1000)
    """Starting points. All but the first are random, and the best end is kept."""
    compare: bool = True
    """Whether to fit the simpler models and the profile of the weight, which the report and the tests of it need."""


class SearchJob(Job):
    """A job for the search model."""

    spec: SearchSpec
    fit: SearchFit = SearchFit()
    bootstrap: Bootstrap = Bootstrap()
