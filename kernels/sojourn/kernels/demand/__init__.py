"""Kernels of the demand model.

layout.py       the arrays that the kernels take
likelihood.py   the log likelihood of the counts, with its gradient and information
cells.py        the chain rule from one cell to the parameters
gram.py         the cross-products of the first stage
copula.py       the Gaussian copula: draws of its latent values, and their log density
tails.py        draws from a normal tail
pricing.py      the price that maximises the margin
"""
