"""Fit the paths model: split, encode, pack, sample, summarise and score."""

from functools import partial

import xarray as xr

from sojourn.modelling import convergence
from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.modelling.estimates import from_draws, joined, posterior_tree
from sojourn.modelling.holdout import check_split, is_held_out
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Partition
from sojourn.modelling.summary import Sizes, of_chains
from sojourn.models.paths import warnings
from sojourn.models.paths.data.pages import categorise
from sojourn.models.paths.data.shard import pack
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.estimates.estimates import customer_table, to_estimates, to_posterior
from sojourn.models.paths.estimates.labels import relabel, state_order
from sojourn.models.paths.estimates.new_visitors import NewVisitors
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.evaluate.holdout import TRAINING_STEPS, Part, score_holdout
from sojourn.models.paths.fit.chains import COMPARED_STEPS, Sampling, lengths
from sojourn.models.paths.fitted import CUSTOMERS, Fitted, PathsSummary
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import PathsJob

NOTHING_TO_FIT = (
    "There is nothing to fit: no view is known to be followed by another, or by the end of its visit. "
    "Give a log that is longer than sessions.timeout."
)
_CATEGORIES_OF_A_COLUMN = between(4, 16)  # for `cost`, which cannot count them


def fit(job: PathsJob, data: Data) -> Result[PathsSummary]:
    """Fit the model to the customers who are not held out, and score it on those who are."""
    earlier = Fitted.load(data.previous.files) if data.previous else None
    earlier_categories = earlier.encoding.categories if earlier else []
    if earlier and earlier.encoding.spec.states != job.spec.states:
        earlier = None

    with data.shards.derive(partial(Visits.of, job, data.span[1])).kept() as everyone:
        with data.progress.task("Packing visits"):
            training = Part.of(everyone.derive(partial(_split, job, held_out=False)))
            held_out = Part.of(everyone.derive(partial(_split, job, held_out=True)))
            sizes = Sizes("choices", fitted=training.steps, held_out=held_out.steps)
            if not sizes.fitted + sizes.held_out:
                raise InputError(NOTHING_TO_FIT)
            empty_holdout = check_split(job.holdout.fraction, sizes)
            encoding, missing_values = fix_encoding(job, everyone, training.visits, earlier_categories)

        structure = Structure.of(encoding, training.customers)
        new_visitors = NewVisitors(encoding, training.visits, training.customers)
        with training.visits.derive(partial(pack, encoding)).kept() as shards:
            compared = training.sample(COMPARED_STEPS)
            sampling = Sampling(encoding, structure, shards, compared, new_visitors.predictions, data.progress)
            chains, abandoned = sampling.run(job.fit, training.steps, earlier)
            order = state_order(encoding, chains.draws["flows"], earlier)
            chains.save(CUSTOMERS, training.visits, partial(customer_table, encoding, order[:, -1]))

        terms = new_visitors.terms
        with data.progress.task("Summarising the draws"):
            draws = relabel(chains.draws, order)
            fitted = Fitted.thinned(encoding, draws)
            posterior = to_posterior(encoding, draws)
            predictions = new_visitors.predictions(chains.draws)
            estimates = joined([from_draws("prediction", predictions, terms), to_estimates(posterior)])
        holdout, score_files = score_holdout(fitted, training, held_out, job.seed, data.progress)

    verdict, not_converged = convergence.verdict(estimates, ["prediction"])
    inherits_restart = bool(earlier and data.previous and data.previous.fit.get("restarted"))
    summary: PathsSummary = {
        **of_chains(chains, verdict, sizes),
        "customers": training.customers,
        "steps": training.steps,
        "tied_views": training.tied_views,
        "customers_held_out": held_out.customers,
        "steps_held_out": held_out.steps,
        "states": job.spec.states,
        "restarted": inherits_restart or abandoned is not None,
    }
    predicted = xr.Dataset({"prediction": (("chain", "draw", "quantity"), predictions)}, {"quantity": terms})
    return Result(
        estimates=estimates,
        posterior=posterior_tree(posterior, chains, predictions=predicted),
        fit=summary,
        holdout=holdout,
        warnings=[
            *not_converged,
            *warnings.about_disagreement(job, terms, predictions),
            *warnings.about_restart(terms, abandoned, inherits_restart),
            *warnings.about_estimates(estimates, summary),
            *missing_values,
            *empty_holdout,
            *warnings.about_ties(summary),
        ],
        files=fitted.files() | score_files,
    )


def dry_run(job: PathsJob, data: Data) -> list[str]:
    """For `sojourn check`: raise or warn of what would stop or spoil the fit however the log is cut into visits."""
    return data.shards.total(partial(_dry_run_shard, job))


def cost(job: PathsJob, rows: Rows) -> Cost:
    """The expected time and memory of a fit."""
    events = rows["events"]
    categories = len({*job.pages.declared, job.pages.default}) if job.pages.rules else _CATEGORIES_OF_A_COLUMN
    per_sweep = between(0.015, 0.04) + events * job.spec.states * categories**2 * between(10e-9, 30e-9)
    scoring = min(events, TRAINING_STEPS) * between(1e-4, 4e-4) if job.holdout.fraction else 5
    all_sweeps = sweeps(job.fit, *lengths(events / 2, warm=False, sets=1))
    if job.fit.may_restart:
        all_sweeps = all_sweeps + between(0, 1) * sweeps(job.fit, *lengths(events / 2, warm=False, sets=2))
    seconds = all_sweeps * per_sweep + 5e-6 * events + scoring
    return Cost(seconds, held=events * (200 + 50 * job.fit.chains))


def _split(job: PathsJob, visits: Visits, held_out: bool) -> Visits:
    """The visits of the customers who are held out, or of the others."""
    return visits.of_customers(is_held_out(visits.ids, job.holdout.fraction, job.seed) == held_out)


def _dry_run_shard(job: PathsJob, rows: Partition) -> list[str]:
    events = rows["events"]
    pages = categorise(job.pages, events)
    views = events[pages.is_on_site | pages.is_elsewhere]
    if views["customer"].duplicated().any():
        return []
    if events["time"].max() - views["time"].min() <= job.sessions.timeout:
        raise InputError(NOTHING_TO_FIT)
    return ["No customer has two views. Check that input.events.columns.customer names a visitor, not an event."]
