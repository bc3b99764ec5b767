"""The sampling variation of a run of format 1, which kept only the draws of posterior.nc."""

import numpy as np
import xarray as xr

from sojourn.modelling.model import Result
from sojourn.models.demand.data.groups import label
from sojourn.models.demand.encoding.basis import Basis
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.fitted import DemandSummary, GroupFit, group_summaries
from sojourn.statistics.arrays import Floats


def variation_from_posterior(result: Result[DemandSummary], group: str, fit: GroupFit) -> Variation:
    """The group's draws on the model's scales; or the fit alone, where they do not suffice.

    With an instrument they lack each draw's `shock`, and a mixture's normal draws are too far from linear to be used.
    """
    points = fit.parameters().point[None]
    are_replicates = group_summaries(result.fit)[group]["intervals"] == "bootstrap"
    if not fit.encoding.instrument and (fit.segments == 1 or are_replicates):
        points = np.vstack([points, _points(result.posterior["posterior"].to_dataset(), group, fit)])
    shocks = np.tile(fit.shock, (len(points), 1))
    return Variation(points, np.empty((len(points), 0)), shocks, np.empty(0), clusters=0)


def _points(posterior: xr.Dataset, group: str, fit: GroupFit) -> Floats:
    def draws(parameter: str, segment: int | str, terms: list[str]) -> Floats:
        labels = [label(group, segment, term) for term in terms]
        return np.asarray(posterior[parameter].sel({f"{parameter}_term": labels}).values[0])

    def coefficients(parameter: str, segment: int | str, basis: Basis) -> Floats:
        return draws(parameter, segment, basis.terms) @ np.linalg.inv(basis.to_user_scale()).T

    encoding = fit.encoding
    parts = [coefficients("baseline", "", encoding.baseline)]
    parts += [coefficients("mix", segment, encoding.mix) for segment in range(1, fit.segments)]
    parts += [draws("price", segment, ["price"]) * encoding.mean_price for segment in range(1, fit.segments + 1)]
    points = np.hstack(parts)
    return np.compress(np.isfinite(points).all(axis=1), points, axis=0)
