"""Same-day dependence: a Gaussian copula with the fitted Poisson margins (the paper's section 4).

The flights of one departure day, seen on one booking day, form a vector. Two flights in slots h and g have the
correlation ω[h, g]. Each stratum of vectors has its own ω, held as a packed lower triangle, so arrays of ω have the
shape (strata, pairs of slots). `sojourn.kernels.demand.copula` gives the algebra.

sampler.py   the prior and the sweep
density.py   the log density of the latent normal values
pilot.py     a rough estimate of ω and of its information, which fixes the proposal
vectors.py   the strata, and a shard's rows as vectors
"""
