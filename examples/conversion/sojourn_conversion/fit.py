"""The fit from end to end: split, encode, sample, summarise and score."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling import convergence, estimates, holdout, summary
from sojourn.modelling.encoding import ScaledDesign, fix_design
from sojourn.modelling.model import Data, Result
from sojourn_conversion.estimation import Shard, sampler
from sojourn_conversion.evaluate import score_holdout, visits_of
from sojourn_conversion.fitted import FITTED, Fitted
from sojourn_conversion.inputs import KEY, ConversionJob

WARMUP, DRAWS, DOUBLINGS = 200, 500, 4


def fit(job: ConversionJob, data: Data) -> Result[summary.FitSummary]:
    """Sample the posterior on the fitted customers, and score it on those held out."""
    training = data.shards.derive(partial(visits_of, job, held_out=False))
    held_out = data.shards.derive(partial(visits_of, job, held_out=True))
    sizes = summary.Sizes("visits", training.total(len), held_out.total(len))
    warnings = holdout.check_split(job.holdout.fraction, sizes)
    covariates, missing = fix_design(job.spec.covariates, KEY, training)

    terms = ["Intercept", *covariates.terms]
    schedule = convergence.schedule(job.fit, WARMUP, DRAWS, DOUBLINGS, lambda draws: np.dstack(list(draws.values())))
    with training.derive(partial(pack, covariates)).kept() as shards:
        chains = shards.sample("conversion", sampler(len(terms)), schedule)
    beta, sigma = chains.draws["beta"], chains.draws["sigma"]
    effect = ("chain", "draw", "term"), covariates.to_user_scale(beta)
    posterior = xr.Dataset({"effect": effect, "customer_sd": (("chain", "draw"), sigma)}, {"term": terms})
    table = estimates.from_posterior(posterior)
    verdict, not_converged = convergence.verdict(table, ["effect", "customer_sd"])

    fitted = Fitted(covariates=covariates, beta=beta.mean(axis=(0, 1)).tolist(), sigma=sigma.mean())
    return Result(
        estimates=table,
        posterior=estimates.posterior_tree(posterior, chains),
        fit=summary.of_chains(chains, verdict, sizes),
        holdout=score_holdout(fitted, training, held_out, sizes) if sizes.held_out else {},
        warnings=not_converged + warnings + missing,
        files=FITTED.write(fitted),
    )


def pack(covariates: ScaledDesign, visits: pd.DataFrame) -> Shard:
    """One shard's visits as arrays."""
    x = np.column_stack([np.ones(len(visits)), covariates.matrix(visits)])
    return Shard(x, visits["converted"].to_numpy(float), pd.factorize(visits["customer"])[0].astype(np.int64))
