"""How far a random result may lie from its target, and the seeds that make it.

A seed does not fix a chain across processors, so no test may rest on one. A result is compared with its own error,
and where that error comes from the code under test, it must itself be small.
"""

import os

import numpy as np
from scipy import stats

SHIFT = int(os.environ.get("SOJOURN_TEST_SEED") or 0)
FALSE_ALARM = 1e-4  # the chance that right code fails one assertion, however many numbers it compares


def seed(usual=0):
    return usual + 1000 * SHIFT


def limit(comparisons=1, freedom=np.inf):
    """In errors: 3.9 for one comparison, and 4.9 for a hundred. `freedom` is that of an error from few replicates."""
    return stats.t.isf(FALSE_ALARM / 2 / comparisons, freedom)


def assert_near(found, expected, error, *, ceiling=np.inf, bias=0.0, freedom=np.inf):
    """`error` is the standard error of the difference, and `bias` allows for an approximation or for rounding."""
    found, expected, error = np.broadcast_arrays(*(np.asarray(one, float) for one in (found, expected, error)))
    assert found.size, "there is nothing to compare"
    assert (error <= ceiling).all(), f"too vague: the errors are {error}, and should be at most {ceiling}"
    far = ~(np.abs(found - expected) <= bias + limit(found.size, freedom) * error)
    assert not far.any(), f"too far: {found[far]} should be {expected[far]}, with errors of {error[far]}"


def assert_plausible(*tests):
    """For scipy's tests of a distribution, such as `kstest`."""
    chances = [float(test.pvalue) for test in tests]
    assert np.min(chances) > FALSE_ALARM / len(tests), f"the distribution is wrong, with p-values of {chances}"


def assert_clearly_positive(gap, error):
    """For a gap that is expected to be ten errors or more."""
    assert gap > limit() * error, f"{gap} could be chance, with an error of {error}"


def assert_not_negative(gap, error):
    """For a gap that is expected to be so few errors that chance can turn its sign."""
    assert gap >= -limit() * error, f"{gap} is negative beyond its error of {error}"


def score_error(scores, name):
    """The sampling error of a holdout score, from its 95% interval."""
    return np.ptp(scores["intervals"][name]) / (2 * stats.norm.ppf(0.975))


def estimate_error(rows):
    """The error of rows of estimates.csv as guesses at the truth. Those with no `ess` have their `se` alone.

    The mean of n effective draws adds 1/n to the posterior's variance, and the draws' own variance lacks 1/n of it.
    """
    lacking = 1 / np.nan_to_num(np.asarray(rows["ess"], float), nan=np.inf)
    return np.asarray(rows["se"], float) * np.sqrt((1 + lacking) / (1 - lacking))


def with_truth(estimates, truth):
    both = truth.merge(estimates, on=["parameter", "group", "term"])
    assert len(both) == len(truth), "some true values have no estimate"
    return both


def assert_recovered(both, ceilings, freedom=np.inf):
    """`ceilings` maps a query for some rows of `with_truth` to their largest error, about twice the usual one."""
    for query, ceiling in ceilings.items():
        rows = both.query(query)
        try:
            assert_near(rows["estimate"], rows["truth"], estimate_error(rows), ceiling=ceiling, freedom=freedom)
        except AssertionError as failure:
            failure.add_note(f"{query}\n{rows.to_string()}")
            raise


def assert_calibrated(both, together):
    """That the misses are as large as the errors say, on the whole. This catches a small fault in many estimates.

    Estimates are correlated, so every `together` of them count as one.
    """
    freedom = len(both) / together
    low, high = np.sqrt(stats.chi2.ppf([FALSE_ALARM / 2, 1 - FALSE_ALARM / 2], freedom) / freedom)
    size = np.sqrt(np.mean(np.square((both["estimate"] - both["truth"]).to_numpy() / estimate_error(both))))
    assert low < size < high, f"misses are {size:.2f} errors in root mean square, and should be {low:.2f} to {high:.2f}"
