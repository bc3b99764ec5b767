"""What a journey run stores, and how it is loaded again. All names here are part of the stored format."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import BaseModel

from sojourn.modelling.storage import ArrayFile, JsonFile, ModelFiles
from sojourn.modelling.summary import FitSummary
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.statistics.arrays import Arrays, Draws, Floats


class Pool(BaseModel, frozen=True):
    """The content of pool.json. See `ConsiderationModel`."""

    trees: list[str]  # each is in the file `<name>.ubj`
    line: list[float]
    sd: float


# The files in the run's `model` folder.
ENCODING = JsonFile("encoding.json", Encoding)
DRAWS = ArrayFile("draws.npz")
POOL_FILE = JsonFile("pool.json", Pool)
TREES = "{}.ubj"  # in XGBoost's own format
CORRECTION = TREES.format("correction")  # empty or absent if too few journeys bought

# The tables beside that folder.
JOURNEYS_TABLE = "journeys"
CUSTOMERS_TABLE = "customers"
HISTORY_TABLE = "memory"  # see `predict.history`
SUMMARIES_TABLE = "memory_summaries"  # the same columns, for the customers of a large log whom only the chains saw

KEPT_DRAWS = 32


class JourneySummary(FitSummary):
    """The summary's `fit`."""

    contexts: int  # with at least 1% of the journeys
    journeys: int  # fitted
    journeys_held_out: int
    journeys_scored: int
    sampled: bool  # whether the costly work was done on a subsample of the customers
    fitted_until: str  # journeys that began before this time were fitted


@dataclass(frozen=True)
class PosteriorDraws:
    """A few of the sampler's draws, with their encoding. Forecasts average over them, and refits start from them."""

    encoding: Encoding
    draws: Arrays  # the entries of `estimation.sampler.record`, each of shape (draws, ...)

    @classmethod
    def thinned(cls, encoding: Encoding, draws: Draws) -> Self:
        """Up to `KEPT_DRAWS` draws, evenly spaced over all the chains."""
        total = draws["eta"].size
        kept = np.unique(np.linspace(total - 1, 0, KEPT_DRAWS, endpoint=False).astype(int))
        return cls(encoding, {name: values.reshape(total, *values.shape[2:])[kept] for name, values in draws.items()})

    @classmethod
    def load(cls, files: ModelFiles) -> Self:
        """The draws of a stored run."""
        return cls(ENCODING.read(files), DRAWS.read(files))


@dataclass(frozen=True)
class ConsiderationModel:
    """The trained models of what a journey will yet click. `predict.consideration` trains and applies them."""

    trees: dict[str, bytes]  # for each stage, for the whole product, and for the size of the pool of unseen products
    pool_coefficients: Floats  # of the regression of a pool product's x'β on (1, β_x, β_x²)
    pool_sd: float  # of a pool product's utility around that regression, noise included


@dataclass(frozen=True)
class Fitted:
    """All that forecasts need of a fit, beside the customers' histories."""

    posterior: PosteriorDraws
    consideration: ConsiderationModel
    correction_trees: bytes = b""  # empty for no correction; see `predict.correction`

    @classmethod
    def load(cls, files: ModelFiles) -> Self:
        """The fit that `files` stored."""
        pool = POOL_FILE.read(files)
        trees = {name: files[TREES.format(name)] for name in pool.trees}
        consideration = ConsiderationModel(trees, np.array(pool.line), pool.sd)
        return cls(PosteriorDraws.load(files), consideration, files.get(CORRECTION, b""))

    def files(self) -> ModelFiles:
        """The content of the run's `model` folder."""
        model = self.consideration
        files = ENCODING.write(self.encoding) | DRAWS.write(self.posterior.draws)
        files |= {TREES.format(name): trees for name, trees in model.trees.items()}
        files |= POOL_FILE.write(Pool(trees=list(model.trees), line=model.pool_coefficients.tolist(), sd=model.pool_sd))
        files[CORRECTION] = self.correction_trees  # even if empty, so that a refit does not keep the scored fit's
        return files

    @property
    def encoding(self) -> Encoding:
        """The terms and scales of the fit."""
        return self.posterior.encoding
