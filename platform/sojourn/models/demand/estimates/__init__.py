"""A fit's results on the scale of the user's columns, with intervals.

estimates.py     the rows of estimates.csv, and the draws of posterior.nc
uncertainty.py   intervals for any function of the parameters, by the bootstrap or the delta method
variation.py     the same, as it is stored for the totals of a what-if
curves.py        bookings, shares and elasticities, over all rows and along each smooth term
residuals.py     Pearson residuals
"""
