"""Fit the paths model: split, encode, pack, sample, summarise and score."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.kernels.paths.layout import Index
from sojourn.modelling import convergence
from sojourn.modelling.estimates import from_draws
from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Shards
from sojourn.models.paths import cautions, posterior
from sojourn.models.paths.arrivals import Arrivals
from sojourn.models.paths.chains import COMPARED_STEPS, Sampling
from sojourn.models.paths.encoding import Encoding, fix_encoding
from sojourn.models.paths.inputs import NOTHING_TO_FIT
from sojourn.models.paths.outcomes import Outcomes
from sojourn.models.paths.pack import pack
from sojourn.models.paths.rivals import Trees
from sojourn.models.paths.scoring import score
from sojourn.models.paths.state import Latent, Structure
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.visits import Visits
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import hash_uniform

# About how many steps, of whole customers, are scored; are shown to XGBoost; and are followed if none are held out.
SCORED_STEPS, TRAINING_STEPS, SAMPLED_STEPS = 100_000, 400_000, 10_000


def estimate(job: PathsJob, data: Data) -> Result:
    earlier = Fitted.of(data.previous) if data.previous else None
    with data.shards.derive(partial(Visits.of, job, data.span[1])).kept() as everyone:
        fitted, held_out = (everyone.derive(partial(_part, job, side)) for side in (False, True))
        with data.progress.task("Packing visits"):
            sizes = _check_split(job, fitted.total(_size), held_out.total(_size))
            encoding, warnings = fix_encoding(job, everyone, fitted, earlier.encoding.categories if earlier else [])
            transitions = fitted.total(partial(_transitions, encoding))

        earlier = earlier if earlier and earlier.encoding.spec.states == job.spec.states else None
        structure, arrivals = Structure.of(encoding, sizes["customers"]), Arrivals(encoding, fitted, sizes["customers"])
        with fitted.derive(partial(pack, encoding)).kept() as shards:
            compared = _some(fitted, COMPARED_STEPS / sizes["steps"])
            sampling = Sampling(encoding, structure, shards, compared, arrivals.predictions, data.progress)
            chains, abandoned = sampling.run(job.fit, sizes["steps"], earlier)
            order = posterior.state_order(encoding, chains.draws["flows"], earlier)
            chains.save("customers", fitted, partial(_customer_table, encoding, order[:, -1]))

        with data.progress.task("Summarising the draws"):
            draws, predictions = posterior.relabel(chains.draws, order), arrivals.predictions(chains.draws)
            model, dataset = Fitted.thinned(encoding, draws), posterior.to_posterior(encoding, draws)
            rows = [from_draws("prediction", predictions, arrivals.terms), posterior.to_estimates(dataset)]
            estimates = pd.concat(rows, ignore_index=True)
        holdout, scored = _scored(job, data, model, transitions, fitted, held_out, sizes)

    verdict, not_converged = convergence.verdict(estimates, ["prediction"])
    fit: dict[str, Any] = {**verdict}
    fit |= sizes | {"states": job.spec.states, "chains": job.fit.chains, "warmup": chains.warmup}
    inherited = bool(earlier and data.previous and data.previous.fit.get("restarted"))
    fit |= {"draws": order.shape[1], "thin": chains.thin, "restarted": inherited or abandoned is not None}
    predicted = xr.Dataset({"prediction": (("chain", "draw", "quantity"), predictions)}, {"quantity": arrivals.terms})
    tree = xr.DataTree.from_dict({"posterior": dataset, "predictions": predicted})
    warnings = [
        *not_converged,
        *cautions.about_disagreement(job, arrivals.terms, predictions),
        *cautions.about_restart(arrivals.terms, abandoned, inherited),
        *cautions.about_estimates(estimates, fit),
        *warnings,
        *cautions.about_ties(sizes),
    ]
    return Result(estimates, tree, fit, holdout, warnings, model.files() | scored)


def _part(job: PathsJob, held_out: bool, visits: Visits) -> Visits:
    return visits.of_customers(is_held_out(visits.ids, job.holdout.fraction, job.seed) == held_out)


def _size(visits: Visits) -> dict[str, int]:
    return {
        "customers": int(visits.is_first.sum()),
        "steps": int((~visits.is_open).sum()),
        "tied_views": int(visits.is_tied.sum()),
    }


def _check_split(job: PathsJob, fitted: dict[str, int], held_out: dict[str, int]) -> dict[str, int]:
    if not fitted["steps"] + held_out["steps"]:
        raise InputError(NOTHING_TO_FIT)
    if job.holdout.fraction and not (fitted["steps"] and held_out["steps"]):
        raise InputError(
            f"holdout.fraction: it leaves {fitted['customers']:,} customers to fit and "
            f"{held_out['customers']:,} to score. Give more data, or set holdout.fraction = 0."
        )
    return fitted | {"customers_held_out": held_out["customers"], "steps_held_out": held_out["steps"]}


def _transitions(encoding: Encoding, visits: Visits) -> Floats:
    return Outcomes.of(encoding, visits).transitions(len(encoding.categories))


def _customer_table(encoding: Encoding, order: Index, visits: Visits, latents: list[Latent]) -> pd.DataFrame:
    """The share of each customer's steps in each state."""
    owner = visits.is_first.cumsum() - 1
    table = {"customer": pd.array(visits.customers, "str"), "views": np.bincount(owner)}
    table["visits"] = np.bincount(owner[visits.is_landing])
    if encoding.spec.states > 1:
        steps = np.sum([latent.occupancy[:, labels] for latent, labels in zip(latents, order, strict=True)], axis=0)
        steps = steps.transpose(1, 0, 2).reshape(encoding.spec.states, -1)[:, pack(encoding, visits).place]
        shares = steps / np.where(steps.any(axis=0), steps.sum(axis=0), np.nan)
        table |= {
            f"state_{name}": share for name, share in zip(posterior.state_names(len(shares)), shares, strict=True)
        }
    return pd.DataFrame(table)


def _scored(
    job: PathsJob,
    data: Data,
    model: Fitted,
    transitions: Floats,
    fitted: Shards[Visits],
    held_out: Shards[Visits],
    sizes: dict[str, int],
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The summary's `holdout`, and a file for the report, which makes do with fitted customers if it must."""
    if not job.holdout.fraction:
        with data.progress.task("Following a sample of the visits"):
            _, detail = score(model, transitions, None, _some(fitted, SAMPLED_STEPS / sizes["steps"]))
        return {}, {"sample.json": json.dumps(detail).encode()}
    with data.progress.task("Training XGBoost, as a benchmark"):
        trees = Trees.train(model.encoding, _some(fitted, TRAINING_STEPS / sizes["steps"]), job.seed)
    with data.progress.task("Scoring the holdout"):
        summary, detail = score(model, transitions, trees, _some(held_out, SCORED_STEPS / sizes["steps_held_out"]))
    return summary, {"holdout.json": json.dumps(detail).encode()}


def _some(visits: Shards[Visits], share: float) -> Shards[Visits]:
    return visits.derive(partial(_sample, share))


def _sample(share: float, visits: Visits) -> Visits:
    return visits.of_customers(hash_uniform(visits.ids, 0, "sample") < share)
