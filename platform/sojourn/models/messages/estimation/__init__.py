"""The model's mathematics.

The model:
    likelihood.py   the likelihood of both stages, and the sums of it that leave the workers
    priors.py       all the priors, with their values
    parameters.py   the parameters of both stages
    families.py     the distributions of the history columns
    structure.py    the sizes of one Stage II model

Stage I, by its posterior mode:
    clustering.py   Lloyd's iteration with Newton steps, in place of the paper's Algorithm 1
    seeding.py      its starting points
    merging.py      the merging of segments; count_merging.py has the part for counts
    path.py         the path of merges, and the choice of the number of segments
    dispersion.py   Poisson against Conway-Maxwell-Poisson counts

Stage II, by Markov chains:
    sampler.py      the sweep
    gibbs.py        its conditionals given the Pólya-Gamma variables, after the paper's Algorithm 2
    quadratic.py    a quadratic log likelihood, and the Gaussian that it makes with the prior
    mode.py         the posterior mode and the Laplace approximation
    decay.py        the choice of the decay rates

Both:
    arrowhead.py    Gaussians with a block-arrowhead precision
"""
