"""The fit from end to end.

fit.py             the order of the stages, their dry run and their cost
inference.py       from each group's chosen fit to its standard errors, bootstrap, estimates and curves
group_summary.py   the summary of one group's candidates and splines
best_prices.py     the prices that each group has seen, and what its best prices would add
dependence.py      the copula's chains, and its rows of estimates
summary.py         the summary's `fit`
"""
