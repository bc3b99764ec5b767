"""The simpler models that a fit is compared with, and the check of how many firms it expects to be searched."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.data.shard import kept_shards
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimates import estimates_table
from sojourn.models.search.estimation.covariance import with_covariance
from sojourn.models.search.estimation.profile import TESTED_WEIGHTS, Profile
from sojourn.models.search.estimation.solution import Solution, solve
from sojourn.models.search.fitted import BaselineFit, Comparisons, FittedModel, SetSizes
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.predict.averages import average_economics
from sojourn.models.search.predict.probabilities import mean_utilities, option_probabilities
from sojourn.statistics.arrays import Floats

SET_SIZES = ["0", "1", "2", "3 or more"]


def baseline_encodings(encoding: Encoding) -> dict[str, Encoding]:
    """The simpler models that these data identify, by their stored names."""
    baselines = {"full_information": encoding.full_information()}
    if encoding.source != "markets":
        baselines["conditional_logit"] = encoding.conditional_logit()
    return baselines


def fit_baselines(encoding: Encoding, rows: Shards[Rows]) -> dict[str, Solution]:
    """The solutions of those simpler models that converge."""
    solutions = {}
    for name, baseline in baseline_encodings(encoding).items():
        with kept_shards(baseline, rows) as (shards, statistics):
            solution = with_covariance(solve(name.replace("_", " "), baseline, shards, statistics, {}), shards)
        if solution.converged:
            solutions[name] = solution
    return solutions


def scored_baselines(profile: Profile, baselines: Mapping[str, Solution]) -> dict[str, FittedModel]:
    """The models that are scored on the holdout beside the fit: the tested weights, and full information.

    The conditional logit is left out, since it is told which firms were searched.
    """
    solutions = {name: profile[weight] for name, weight in TESTED_WEIGHTS.items() if weight in profile}
    solutions |= {name: solution for name, solution in baselines.items() if not solution.encoding.observed_sets}
    return {name: FittedModel.of(solution) for name, solution in solutions.items()}


def compare(
    model: FittedModel, profile: Profile, baselines: Mapping[str, Solution], rows: Shards[Rows], searches: int
) -> Comparisons:
    """What the report sets beside the fit, from the fitted rows, which hold so many `searches`."""
    return {
        "profile": [[weight, solution.value] for weight, solution in profile.items()],
        "sizes": _set_sizes(model, rows) if model.encoding.cost and searches else None,
        "baselines": {name: _baseline_fit(solution, rows, searches) for name, solution in baselines.items()},
    }


def _baseline_fit(solution: Solution, rows: Shards[Rows], searches: int) -> BaselineFit:
    estimates = estimates_table(solution)
    return {
        "estimates": {
            "parameter": estimates["parameter"].tolist(),
            "term": estimates["term"].tolist(),
            "estimate": estimates["estimate"].tolist(),
            "se": estimates["se"].tolist(),
        },
        "economics": average_economics(FittedModel.of(solution), rows, searches),
    }


def _set_sizes(model: FittedModel, rows: Shards[Rows]) -> SetSizes:
    observed, predicted, searches = rows.total(partial(_set_size_sums, model))
    return {"observed": (observed / searches).tolist(), "predicted": (predicted / searches).tolist()}


def _set_size_sums(model: FittedModel, rows: Rows) -> tuple[Floats, Floats, int]:
    """The observed and the predicted searches of each of `SET_SIZES` and firms searched, and the number of searches."""
    mean_utility = mean_utilities(model, rows)
    searches = Searches.of(model.encoding, rows.tables["options"])
    sizes = np.add.reduceat(searches.searched.astype(int), searches.firm_offsets[:-1])
    observed = np.bincount(np.minimum(sizes, len(SET_SIZES) - 1), minlength=len(SET_SIZES))

    probabilities = option_probabilities(model, searches, mean_utility, with_sizes=True)
    small_sets = probabilities.sizes.sum(axis=0)
    large_sets = max(len(searches) - small_sets.sum(), 0)
    firms_searched = probabilities.searched[searches.option_offsets[:-1]].sum()
    return np.append(observed, sizes.sum()), np.append(small_sets, [large_sets, firms_searched]), len(searches)
