"""Score held-out flights: the model, a plain Poisson regression, and XGBoost."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from sojourn.modelling import boosting
from sojourn.modelling.holdout import with_intervals
from sojourn.modelling.shards import Shards
from sojourn.models.demand.cells import Cells, ask
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.pack import Block
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.search import Search
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.metrics import Mean, groups_of
from sojourn.statistics.streams import hash_uniform

Groups = Shards[Mapping[str, Cells]]
Scores = dict[str, dict[str, Mean]]  # forecaster -> metric -> sums


def score(job: DemandJob, searches: Sequence[Search], fitted: Groups, held_out: Groups) -> dict[str, Any]:
    """The summary's `holdout`; empty if no flight of a fitted group was held out."""
    parts = []
    for found in searches:
        examples = run_map_reduce(ask(found.group, partial(_examples, job, found.encoding)), fitted.total)
        trees = boosting.train(fitted, examples, job.seed, classes=None)
        fits = {"model": found.parameters(found.chosen), "poisson": found.parameters(found.plain)}
        parts.append(
            run_map_reduce(ask(found.group, partial(_scores, job, found.encoding, fits, trees)), held_out.total)
        )
    holdout = {}
    for name, metrics in (add_up(parts) or {}).items():
        holdout[name] = with_intervals({metric: mean.replicated() for metric, mean in metrics.items()})
        holdout[name]["rows"] = metrics["deviance"].count
    return holdout


def _features(job: DemandJob, encoding: Encoding, rows: pd.DataFrame) -> NDArray[np.float32]:
    """All that the model knows of a row."""
    bases = [encoding.controls, *([encoding.instrument] if encoding.instrument else [])]
    numbers = rows[["price", *([job.spec.exposure] if job.spec.exposure else [])]].to_numpy(float)
    return np.hstack([numbers, *(basis.features(rows) for basis in bases)], dtype=np.float32)


def _examples(job: DemandJob, encoding: Encoding, cells: Cells) -> boosting.Examples:
    rows = cells.rows
    tickets = hash_uniform(rows["flight"], job.seed, "boosting")
    return boosting.Examples(_features(job, encoding, rows), rows["bookings"].to_numpy(), tickets).bounded()


def _scores(job: DemandJob, encoding: Encoding, fits: dict[str, Parameters], trees: bytes, cells: Cells) -> Scores:
    block, rows = Block.of(job, encoding, cells), cells.rows
    rates = {name: cells.restore(fit.expected(block)) for name, fit in fits.items()}
    rates["xgboost"] = boosting.predict(boosting.load(trees), _features(job, encoding, rows))
    counts, flights = rows["bookings"].to_numpy(float), groups_of(rows[job.spec.cluster])
    deviances = {name: 2 * special.kl_div(counts, rate) for name, rate in rates.items()}
    scores = {}
    for name, rate in rates.items():
        metrics = {
            "deviance": deviances[name],
            "log_loss": rate - special.xlogy(counts, rate) + special.gammaln(counts + 1),
            "predicted_rate": rate,
            "observed_rate": counts,
        } | ({} if name == "model" else {"deviance_above_model": deviances[name] - deviances["model"]})
        scores[name] = {metric: Mean.of(values, flights) for metric, values in metrics.items()}
    return scores
