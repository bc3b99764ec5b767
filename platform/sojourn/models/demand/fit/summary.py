"""The `fit` of summary.json, from the results of the groups."""

from collections.abc import Mapping

from sojourn.modelling.summary import Sizes, of_optimum
from sojourn.models.demand.estimates.residuals import dispersion
from sojourn.models.demand.fit.inference import GroupResult
from sojourn.models.demand.fitted import DemandSummary
from sojourn.schemas.demand import DemandJob


def summarise_fit(job: DemandJob, results: Mapping[str, GroupResult], sizes: Sizes) -> DemandSummary:
    """The summary of the one group; or with `spec.by` the totals, and each group's own under `groups`."""
    groups = {name: result.summary for name, result in results.items()}
    converged = all(group["converged"] for group in groups.values())
    common = of_optimum("maximum_likelihood", converged, sizes)
    if not job.spec.by:
        return {**common, **groups[""]}  # type: ignore[typeddict-item]  # mypy wants even the optional keys
    rows = sum(group["rows"] for group in groups.values())
    degrees_of_freedom = sum(group["degrees_of_freedom"] for group in groups.values())
    squares = sum(result.residuals.squares.sum() for result in results.values())
    return {
        **common,  # type: ignore[typeddict-item]
        "log_likelihood": sum(group["log_likelihood"] for group in groups.values()),
        "degrees_of_freedom": degrees_of_freedom,
        "bic": sum(group["bic"] for group in groups.values()),
        "rows": rows,
        "replicates": sum(group["replicates"] for group in groups.values()),
        "failed_replicates": sum(group["failed_replicates"] for group in groups.values()),
        "segments": max(group["segments"] for group in groups.values()),
        "dispersion": dispersion(squares, rows, degrees_of_freedom),
        "groups": groups,
    }
