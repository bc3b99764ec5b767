"""The model's mathematics. Everything here is on the scale of standardised attributes.

likelihood.py    the likelihood, and the calls to the kernels that compute it
priors.py        all the priors
sampler.py       the steps of one sweep, and what a draw keeps
state.py         the sampler's settings, parameters and latent variables
start.py         where a chain starts
gibbs.py         the Gibbs step: its local half on each shard, and its global half
query.py         the densities of the query variables, and the draws of their parameters
newton.py        Metropolis-Hastings moves along Newton steps
merge.py         the merge move of warm-up
latent_trace.py  what a chain keeps of each customer's and journey's latent variables
"""
