"""Kernels of the paths model's probit. Start with `layout`, which defines the terms and the arrays.

means           mean utilities, from each customer's coefficients
utilities       Gibbs draws of the latent utilities U
customers       Gibbs draws of each customer's deviations η
states          Gibbs draws of the hidden states, and the transition matrices exp(Q)
jumps           the hidden chain's path between steps
products        the sufficient statistics of the global regression
ranks           utilities to ranks and back, and the likelihood given the ranks
ranked_states   a Metropolis-Hastings move of the states given the ranks
gradients       the gradient of that likelihood, for Hamiltonian Monte Carlo
choices         the GHK simulator
particles       the particle filter, for forecasts
rollouts        simulation of the rest of a visit from each particle
"""
