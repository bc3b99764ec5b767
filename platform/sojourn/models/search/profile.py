"""The likelihood at fixed weights, and tests of the estimated weight against 0 and ½."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from sojourn.modelling.shards import Shards
from sojourn.models.search.climbing import CEILING, Space, climb
from sojourn.models.search.fitting import Fitted, fitted_from
from sojourn.models.search.pack import Pack, Survey

GRID = (0.0, 0.25, 0.5, 0.75, 0.9)
TESTED = {"weight_0": 0.0, "weight_half": 0.5}


def profile(fitted: Fitted, packs: Shards[Pack], survey: Survey) -> dict[float, Fitted]:
    """The best fit at each weight of a grid, and at two standard errors to either side of an estimated one."""
    weights = set(GRID)
    if fitted.terms.weight is None and np.isfinite(se := math.sqrt(fitted.covariance[-1, -1])):
        weights |= {round(-math.expm1(-np.clip(fitted.point[-1] + side * se, 0, CEILING)), 3) for side in (-2, 2)}
    general = fitted.terms.exactly() if fitted.terms.spec.method == "closed_form" else fitted.terms
    models = {weight: replace(general, weight=weight) for weight in sorted(weights)}
    space = Space.of(models[0.0], survey)
    quests = [
        partial(climb, terms, space, space.start(fitted.values), tolerance=1e-6 if weight in TESTED.values() else 1e-3)
        for weight, terms in models.items()
    ]
    ends = packs.solve("profile", quests, "Profiling the weight")
    fits = {weight: fitted_from(terms, space, [end]) for (weight, terms), end in zip(models.items(), ends, strict=True)}
    return {weight: one for weight, one in fits.items() if one.converged}


def weight_tests(fitted: Fitted, fits: dict[float, Fitted]) -> dict[str, dict[str, float]]:
    """Likelihood ratios. Zero is the weight's bound, so there the statistic is 0 or χ²(1) with equal chance."""
    tests = {}
    for name, weight in TESTED.items():
        if weight in fits:
            statistic = max(2 * (fitted.value - fits[weight].value), 0.0)
            p_value = float(stats.chi2.sf(statistic, 1))
            if weight == 0:
                p_value = p_value / 2 if fitted.point[-1] > 0 else 1.0
            tests[name] = {"statistic": statistic, "p_value": p_value}
    return tests
