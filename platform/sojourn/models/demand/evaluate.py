"""Score held-out flights: the model against its baselines, and its validation losses for the nightly gate.

The baselines are `poisson`, a regression with one segment and no instrument, and `xgboost` on the same columns.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling import boosting
from sojourn.modelling.design import as_array, level_codes
from sojourn.modelling.holdout import MODEL, Holdout, is_held_out, no_losses, summarise
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.demand.data.cells import Cells, GroupedCells, with_whole_counts
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.estimation import poisson
from sojourn.models.demand.estimation.candidates import Selection
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.predict.questions import predictor
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.tables import NEW
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.metrics import Mean, groups_of
from sojourn.statistics.streams import hash_uniform

MAX_INDICATORS = 50

MetricSums = dict[str, dict[str, Mean]]  # by model or baseline, then by metric


def score_holdout(
    job: DemandJob, selections: Sequence[Selection], training: Shards[GroupedCells], held_out: Shards[GroupedCells]
) -> Holdout:
    """The summary's `holdout`, over all groups. It is empty if no flight of a fitted group was held out."""
    sums = add_up(_score_group(job, selection, training, held_out) for selection in selections)
    if not sums:
        return {}
    rows = sums[MODEL]["deviance"].count
    metrics = {name: {metric: mean.replicated() for metric, mean in own.items()} for name, own in sums.items()}
    return {name: scores | {"rows": rows} for name, scores in summarise(metrics, rows).items()}


def outcomes(job: DemandJob) -> dict[str, list[str]]:
    """The outcome columns of each table, for the nightly gate."""
    return {"bookings": ["bookings"]}


def validation_losses(job: DemandJob, stored: Stored, shard: Partition) -> pd.DataFrame:
    """The Poisson deviance of each new row of the held-out flights, for the nightly gate. An unseen group has NaN."""
    rows = with_whole_counts(shard["bookings"])
    rows = rows[rows[NEW] & is_held_out(rows["flight"], job.holdout.fraction, job.seed)]
    if rows.empty:
        return no_losses()
    answer = predictor(job, stored).questions["predict"]({"bookings": rows})
    expected = answer.reindex(columns=["expected_bookings"])["expected_bookings"]  # absent if no group is known
    losses = poisson.deviance(answer["bookings"].to_numpy(float), expected.to_numpy(float))
    return pd.DataFrame({"unit": answer["flight"], "loss": losses})


def _score_group(
    job: DemandJob, selection: Selection, training: Shards[GroupedCells], held_out: Shards[GroupedCells]
) -> MetricSums | None:
    """Train the group's trees, and score its held-out rows. None if it has no such rows."""
    group = selection.group
    encoding = selection.encoding
    examples = run_map_reduce(group_total(group, partial(_training_examples, job, encoding)), training.total)
    trees = boosting.train(training, examples, job.seed, classes=None)
    fits = {MODEL: selection.parameters(selection.chosen), "poisson": selection.parameters(selection.regression)}
    return run_map_reduce(group_total(group, partial(_metric_sums, job, encoding, fits, trees)), held_out.total)


def _features(job: DemandJob, encoding: Encoding, rows: pd.DataFrame) -> NDArray[np.float32]:
    """All that the model knows of each row, for XGBoost."""
    numbers = ["price", job.spec.exposure] if job.spec.exposure else ["price"]
    features = [rows[numbers].to_numpy(float), encoding.controls.features(rows)]
    if encoding.instrument:
        features.append(encoding.instrument.features(rows))
    in_formulas = Formulas.of(job.spec).controls.columns()
    for name, levels in _absorbed_levels(encoding).items():
        if name not in in_formulas:
            features.append(_level_features(rows[name], levels))
    return np.hstack(features, dtype=np.float32)


def _absorbed_levels(encoding: Encoding) -> dict[str, list[str]]:
    """The fitted levels of each column of the absorbed terms."""
    return {name: levels for term in encoding.absorbed for name, levels in term.column_levels.items()}


def _level_features(column: pd.Series, levels: list[str]) -> Floats:
    """A column's numbers; or else an indicator for each of a few levels, or the position among many."""
    if pd.to_numeric(pd.Series(levels), errors="coerce").notna().all():
        return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)[:, None]
    codes = level_codes(as_array(column), levels)[:, None]
    if len(levels) <= MAX_INDICATORS:
        return np.equal(codes, np.arange(len(levels))).astype(float)
    return np.where(codes < 0, np.nan, codes)


def _training_examples(job: DemandJob, encoding: Encoding, cells: Cells) -> boosting.Examples:
    rows = cells.rows
    hashes = hash_uniform(rows["flight"], job.seed, "boosting")
    return boosting.Examples(_features(job, encoding, rows), rows["bookings"].to_numpy(), hashes).bounded()


def _metric_sums(
    job: DemandJob, encoding: Encoding, fits: dict[str, Parameters], trees: bytes, cells: Cells
) -> MetricSums:
    block = Block.of(job, encoding, cells)
    rates = {name: cells.in_row_order(parameters.expected(block)) for name, parameters in fits.items()}
    rates["xgboost"] = boosting.predict(boosting.load(trees), _features(job, encoding, cells.rows))

    counts = cells.rows["bookings"].to_numpy(float)
    bootstrap_groups = groups_of(cells.rows[job.spec.cluster])
    model_deviance = poisson.deviance(counts, rates[MODEL])
    sums = {}
    for name, rate in rates.items():
        by_row = {
            "deviance": poisson.deviance(counts, rate),
            "log_loss": poisson.log_loss(counts, rate),
            "predicted_rate": rate,
            "observed_rate": counts,
        }
        if name != MODEL:
            by_row["deviance_above_model"] = by_row["deviance"] - model_deviance
        sums[name] = {metric: Mean.of(values, bootstrap_groups) for metric, values in by_row.items()}
    return sums
