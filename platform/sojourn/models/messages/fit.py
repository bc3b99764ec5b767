"""The fit from end to end: encode, segment (Stage I), choose the decay rates, sample (Stage II), and score."""

from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd

from sojourn.modelling import convergence, summary
from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.modelling.estimates import posterior_tree
from sojourn.modelling.holdout import Holdout, check_split
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Chains, Partition, Shards
from sojourn.modelling.storage import ModelFiles
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.data.shard import Shard, pack
from sojourn.models.messages.encoding.encoding import Encoding, fix_encoding
from sojourn.models.messages.encoding.memory import Candidates, Memory, at_middle_rates, fix_memory
from sojourn.models.messages.estimates.estimates import estimates_table, mean_effects, to_posterior
from sojourn.models.messages.estimation.decay import ResponseFit, fit_responses
from sojourn.models.messages.estimation.dispersion import FamilyComparison, compare_count_families, dispersions
from sojourn.models.messages.estimation.likelihood import ResponseSums
from sojourn.models.messages.estimation.parameters import Effects, Segmentation, State
from sojourn.models.messages.estimation.path import segment_as_before, segment_customers
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.sampler import rare_stages, sampler
from sojourn.models.messages.evaluate.baselines import fit_plain_logit
from sojourn.models.messages.evaluate.holdout import score_holdout, score_in_sample
from sojourn.models.messages.evaluate.targeting.verdicts import judge_assignment
from sojourn.models.messages.evaluate.targeting.wording import targeting_warnings
from sojourn.models.messages.fitted.draws import cell_draws_file
from sojourn.models.messages.fitted.fitted import ASSIGNMENT, CURVES, CountsSummary, Fitted, MessagesSummary
from sojourn.models.messages.fitted.members import PathMembers, kept_path_files, path_files
from sojourn.models.messages.inputs.campaign import Campaign, fitted_campaign, held_out_campaign, held_out_customers
from sojourn.models.messages.inputs.counts import count, faulty_send_warnings
from sojourn.models.messages.inputs.gaps import gap_warnings
from sojourn.models.messages.warnings import count_family_warnings, fit_warnings
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Arrays, Draws, Floats, Integers

WARMUP = 25  # short, since the chains start close to the posterior
DRAWS = 200
DOUBLINGS = 4


def fit(job: MessagesJob, data: Data) -> Result[MessagesSummary]:
    """Fit both stages to the customers who are not held out, and score the others."""
    spec = job.spec
    campaigns = data.shards.derive(partial(fitted_campaign, job))
    held_out = data.shards.derive(partial(held_out_campaign, job))
    with data.progress.task("Packing sends"):
        sizes = _sizes(job, data)
        split_warnings = check_split(job.holdout.fraction, sizes)
        encoding, encoding_warnings = fix_encoding(spec, data.kinds, campaigns)
    with data.progress.task("Testing for targeting"):
        assignment = judge_assignment(job, encoding, data.shards.derive(partial(Campaign.of, spec)))
    previous = _comparable_fit(job, encoding, data.previous)

    packed = campaigns.derive(partial(pack, encoding, job.seed, previous.segments if previous else None))
    with packed.kept() as shards:
        candidates, memory_warnings = fix_memory(spec, shards.derive(attrgetter("timeline")))

        # Stage I.
        clustering, files = _segment(job, data, encoding, shards, candidates, previous)
        segmentation = Segmentation.of(clustering)
        customers = clustering["customers"]  # in each segment
        families = compare_count_families(encoding, segmentation, shards, held_out)
        dispersion = dispersions(encoding, segmentation)

        # Stage II at its mode, which chooses the decay rates and starts the chains.
        structure = encoding.structure(segmentation.size, at_middle_rates(candidates), spec.message_residuals)
        response = fit_responses("chosen", shards, structure, segmentation, candidates, job.seed)
        depth_counts = shards.total(partial(_depth_counts, segmentation, len(spec.stages)))
        plain_logit = fit_plain_logit(encoding, shards, segmentation, job.seed) if sizes.held_out else None
    chains = _sample(job, encoding, packed, clustering, response, depth_counts)

    with data.progress.task("Summarising the draws"):
        means = Effects(*(chains.draws[name].mean(axis=(0, 1), dtype=float) for name in Effects._fields))
        fitted = Fitted(encoding, segmentation, response.memory, means)
        posterior = to_posterior(encoding, response.memory, customers, chains.draws)
        estimates = estimates_table(encoding, posterior, response, clustering)
        verdict, warnings = convergence.verdict(estimates, ["effect"])
        log_likelihood, auc = score_in_sample(fitted, campaigns)
        fit_summary: MessagesSummary = {
            **summary.of_chains(chains, verdict, sizes),
            "segments": int((customers > 0).sum()),
            "customers": int(customers.sum()),
            "sends": sizes.fitted,
            "sends_held_out": sizes.held_out,
            "log_likelihood": log_likelihood,
            "auc": auc,
            **_counts_summary(families, dispersion),
        }
        data.shards.save("customers", partial(_customer_table, job, fitted))
        if members := PathMembers.load(fitted, files):
            data.shards.save("segmentations", members.table)
    warnings += targeting_warnings(assignment)
    warnings += faulty_send_warnings(job, data) + gap_warnings(spec, data) + encoding_warnings + memory_warnings
    warnings += count_family_warnings(families, dispersion)
    warnings += fit_warnings(spec, data.kinds, fitted, depth_counts, estimates)
    warnings += split_warnings

    scores: Holdout = {}
    if plain_logit:
        with data.progress.task("Scoring the holdout"):
            scores, curves, policy_warnings = score_holdout(job, fitted, plain_logit, assignment, data.shards)
        files |= CURVES.write(curves)
        warnings += policy_warnings
    files |= fitted.files() | ASSIGNMENT.write(assignment) | cell_draws_file(chains.draws)
    return Result(estimates, posterior_tree(posterior, chains), fit_summary, scores, warnings, files)


def dry_run(job: MessagesJob, data: Data) -> list[str]:
    """Raise the errors, and return the warnings, that `fit` would before its long work."""
    count(job, data)
    split_warnings = check_split(job.holdout.fraction, _sizes(job, data))
    encoding, encoding_warnings = fix_encoding(job.spec, data.kinds, data.shards.derive(partial(fitted_campaign, job)))
    assignment = judge_assignment(job, encoding, data.shards.derive(partial(Campaign.of, job.spec)))
    input_warnings = faulty_send_warnings(job, data) + gap_warnings(job.spec, data)
    return targeting_warnings(assignment) + input_warnings + encoding_warnings + split_warnings


def cost(job: MessagesJob, rows: Rows) -> Cost:
    """The expected time and memory of a fit, which both grow with the number of sends."""
    sampling = sweeps(job.fit, WARMUP, DRAWS, DOUBLINGS) * between(0.15e-6, 0.35e-6)
    the_rest = between(1e-4, 2e-4)
    return Cost(seconds=rows["sends"] * (sampling + the_rest), held=400 * rows["sends"])


def _sizes(job: MessagesJob, data: Data) -> summary.Sizes:
    fitted, held_out = data.shards.total(partial(_count_sends, job))
    return summary.Sizes("sends", fitted, held_out)


def _count_sends(job: MessagesJob, rows: Partition) -> tuple[int, int]:
    """A shard's fitted and held-out sends."""
    is_held_out = held_out_customers(job, rows)[Campaign.of(job.spec, rows).customer]
    return int((~is_held_out).sum()), int(is_held_out.sum())


def _comparable_fit(job: MessagesJob, encoding: Encoding, result: Result[MessagesSummary] | None) -> Fitted | None:
    """The earlier fit, if it segmented on the same things into a number of segments that the job allows."""
    if result is None:
        return None
    earlier = Fitted.load(result.files)
    is_alike = _segmented_on(earlier.encoding) == _segmented_on(encoding)
    return earlier if is_alike and earlier.segmentation.size in job.spec.sizes else None


def _segmented_on(encoding: Encoding) -> tuple[list[tuple[str, str]], str]:
    return [(column.name, column.family) for column in encoding.history], encoding.history_covariates.design.formula


def _segment(
    job: MessagesJob,
    data: Data,
    encoding: Encoding,
    shards: Shards[Shard],
    candidates: Candidates,
    previous: Fitted | None,
) -> tuple[Arrays, ModelFiles]:
    """Stage I's mode, and the path's files if it has one. After a previous fit, its size, labels and path are kept."""
    if previous and data.previous:
        clustering = segment_as_before(encoding, shards, previous.segmentation.size)
        return clustering, kept_path_files(data.previous.files)
    segmented = segment_customers(job, encoding, shards, candidates)
    return segmented.clustering, path_files(encoding, segmented)


def _sample(
    job: MessagesJob,
    encoding: Encoding,
    packed: Shards[Shard],
    clustering: Arrays,
    response: ResponseFit,
    depth_counts: Integers,
) -> Chains:
    """Stage II's chains, given the segments and the decay rates."""
    approximation = Quadratic.of(response.structure, ResponseSums.of(response.mode))
    chain = sampler(approximation, State.of(response.mode), rare_stages(depth_counts.sum(axis=0)))
    monitored = partial(_monitored, encoding, response.memory, clustering["customers"])
    schedule = convergence.schedule(job.fit, WARMUP, DRAWS, DOUBLINGS, monitored)
    with packed.derive(partial(_cells, response, Segmentation.of(clustering))).kept() as cells:
        return cells.sample("messages", chain, schedule)


def _monitored(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> Floats:
    """The quantities that decide convergence, which are the mean effects: (chain, draw, quantity)."""
    effects = mean_effects(encoding, memory, customers, draws)
    return effects.reshape(*effects.shape[:2], -1)


def _cells(response: ResponseFit, segmentation: Segmentation, shard: Shard) -> Cells:
    return shard.cells(response.structure, segmentation).with_memory(response.memory, shard.timeline)


def _depth_counts(segmentation: Segmentation, stages: int, shard: Shard) -> Integers:
    """The sends by segment and by how many stages they passed, with shape (segments, stages + 1)."""
    position = shard.segment_of_sends(segmentation) * (stages + 1) + shard.depth
    counts = np.bincount(position, minlength=segmentation.size * (stages + 1))
    return counts.reshape(segmentation.size, stages + 1)


def _counts_summary(families: FamilyComparison, dispersion: dict[str, float]) -> CountsSummary:
    entries: CountsSummary = {}
    if families:
        entries["count_families"] = families
    if dispersion:
        entries["dispersion"] = dispersion
    return entries


def _customer_table(job: MessagesJob, fitted: Fitted, rows: Partition) -> pd.DataFrame:
    """One shard's part of customers.parquet."""
    customers = rows["customers"]
    return customers[["customer"]].assign(
        segment=fitted.segments(customers) + 1, held_out=held_out_customers(job, rows)
    )
