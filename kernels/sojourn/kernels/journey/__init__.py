"""The compiled steps of the journey model. `sojourn.models.journey.estimation.likelihood` states the model.

layout.py          the arrays that the kernels take
sweeps.py          the entry points of the sampler's local steps
likelihood.py      the likelihood of clicks, purchases and filters, and the draws of their latent utilities
filters.py         the filter probits' part of it
contexts.py        the draw of each journey's context z
customers.py       the draw of each customer's effects μ
sums.py            sums over journeys, for the global steps
stick_breaking.py  the draw of the contexts' shares π
particles.py       for forecasts, the likelihood of one journey under many preference vectors
quadrature.py      for forecasts, the purchase probabilities
"""
