"""The mathematics of the dynamic multinomial probit, and its Markov chain Monte Carlo.

likelihood        the model's equations; the likelihood given the ranks, with its gradient and curvature
priors            every prior, with its values
structure         the sizes of the model, and where each coefficient lies among the `weights`
state             the global parameters and the latent variables of a chain
start             where chains start
sampler           one sweep
regression        Gibbs draws of the weights and of Σ
switching         Gibbs draws of the hidden chains' rates and probabilities
hamiltonian       the Hamiltonian move of the weights and Σ
coordinates       the vector that this move works on, and the prior's density in it
particle_filter   forecasts for visits in progress
"""
