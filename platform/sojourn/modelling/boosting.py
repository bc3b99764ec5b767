"""XGBoost on a bounded sample, tuned by cross-validation over whole customers. Each fit is one task for a worker."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sojourn.modelling.shards import Shards
from sojourn.statistics.arrays import Array, Floats

if TYPE_CHECKING:
    from xgboost import Booster, DMatrix

MAX_ROWS = 200_000
FOLDS, MAX_ROUNDS, PATIENCE = 3, 300, 10
PLENTY = 30_000  # with at least so many rows, only one fold is used for validation
Settings = dict[str, object]  # XGBoost's parameters

GRID: list[Settings] = [
    {"max_depth": 2, "min_child_weight": 3},
    {"max_depth": 4, "min_child_weight": 5},
    {"max_depth": 7, "min_child_weight": 10},
]


@dataclass(frozen=True)
class Examples:
    """Training rows. They add over shards, keeping the `MAX_ROWS` with the lowest hashes."""

    features: NDArray[np.float32]  # (rows, features); NaN for missing
    labels: Array  # 0 or 1, the number of a class, or a count
    hashes: Floats  # `hash_uniform` of each row's customer, which also decides its fold

    def __add__(self, other: "Examples") -> "Examples":
        features = np.concatenate([self.features, other.features])
        labels = np.concatenate([self.labels, other.labels])
        return Examples(features, labels, np.concatenate([self.hashes, other.hashes])).bounded()

    def bounded(self, max_rows: int = MAX_ROWS) -> "Examples":
        """A random sample of whole customers with at most so many rows."""
        if len(self.hashes) <= max_rows:
            return self
        kept = self.hashes < np.partition(self.hashes, max_rows)[max_rows]
        return Examples(self.features[kept], self.labels[kept], self.hashes[kept])

    @property
    def folds(self) -> NDArray[np.int64]:
        """Each row's fold of the cross-validation."""
        return np.unique(self.hashes, return_inverse=True)[1].astype(np.int64) % FOLDS


def train(
    workers: Shards[object], examples: Examples, seed: int, classes: int | None = 2, offset: bool = False
) -> bytes:
    """Trees in XGBoost's own format, with the depth and number that have the best cross-validated log loss.

    With `classes=None` the labels are Poisson counts. With `offset`, the trees add to the first feature, a log odds.
    """
    task: Settings = (
        {"objective": "binary:logistic"} if classes == 2 else {"objective": "multi:softprob", "num_class": classes}
    )
    if classes is None:
        task = {"objective": "count:poisson"}
    if classes in (2, None):  # XGBoost's own start fails where all labels are alike
        task["base_score"] = float((examples.labels.sum() + 0.5) / (len(examples.labels) + 1))
    candidates = [
        task | depth | {"eta": 0.15, "subsample": 0.8, "max_bin": 64, "seed": seed, "nthread": 1} for depth in GRID
    ]
    scores = workers.each(partial(_validate, examples, offset), candidates)
    best = min(range(len(candidates)), key=lambda number: scores[number])
    return workers.each(partial(_fit, examples, offset, scores[best][1]), [candidates[best]])[0]


def load(trees: bytes) -> "Booster":
    """The trees that `train` returned, ready to predict."""
    import xgboost

    return xgboost.Booster({"nthread": 1}, model_file=bytearray(trees))


def predict(trees: "Booster", features: Array, offset: bool = False) -> Floats:
    """The probability of a 1, or with shape (rows, classes) that of each class. For counts, their mean."""
    margin = features[:, 0].copy() if offset else None
    return np.asarray(trees.inplace_predict(features, validate_features=False, base_margin=margin), float)


def _matrix(examples: Examples, offset: bool) -> "DMatrix":
    import xgboost

    margin = examples.features[:, 0].copy() if offset else None
    return xgboost.DMatrix(examples.features, examples.labels, base_margin=margin, nthread=1)


def _validate(examples: Examples, offset: bool, settings: Settings) -> tuple[float, int]:
    import xgboost

    fold = examples.folds
    if fold.max(initial=0) < FOLDS - 1:
        return 0.0, 1
    judging = range(FOLDS if len(fold) < PLENTY else 1)
    folds = [(np.flatnonzero(fold != one), np.flatnonzero(fold == one)) for one in judging]
    rows = _matrix(examples, offset)
    history = xgboost.cv(settings, rows, MAX_ROUNDS, folds=folds, early_stopping_rounds=PATIENCE, as_pandas=False)
    losses = next(values for name, values in history.items() if str(name).startswith("test") and "mean" in str(name))
    return float(np.min(losses)), int(np.argmin(losses)) + 1


def _fit(examples: Examples, offset: bool, rounds: int, settings: Settings) -> bytes:
    import xgboost

    return bytes(xgboost.train(settings, _matrix(examples, offset), rounds).save_raw("ubj"))
