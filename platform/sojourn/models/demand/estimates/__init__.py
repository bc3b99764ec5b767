"""A fit's results on the scale of the user's columns, with intervals.

estimates.py     the rows of estimates.csv, and the draws of posterior.nc
uncertainty.py   intervals for any function of the parameters, by the bootstrap or the delta method
curves.py        bookings, shares and elasticities, over all rows and along each smooth term
residuals.py     Pearson residuals
"""
