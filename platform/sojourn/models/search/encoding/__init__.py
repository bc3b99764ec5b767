"""The columns of the model, which are fixed once from the fitted rows and stored with the run.

encoding.py    `Encoding`: the designs, and the place of each coefficient in the optimiser's vector
fixing.py      the encoding of a job, and the models that are refused
absorption.py  the terms that lose their mean coefficient
designs.py     the job's formulas, and chosen columns of their design matrices
means.py       the means of those columns in the fitted rows
tastes.py      normal and lognormal random coefficients
costs.py       the search cost as a function of its formula
"""
