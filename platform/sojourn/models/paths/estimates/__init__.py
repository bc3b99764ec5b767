"""From the sampler's draws to what the user reads.

estimates      the posterior on the scale of the user's columns, its rows of estimates.csv, and the table of customers
labels         the order of the hidden states, the same in all chains and draws
new_visitors   each draw's predictions for a first visit, by which convergence is judged
"""
