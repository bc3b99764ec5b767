"""The columns of the model, which are fixed once from the fitted rows and stored with the run.

encoding.py  `Encoding`: the designs, and the place of each coefficient in the optimiser's vector
designs.py   the job's formulas, and chosen columns of their design matrices
means.py     the means of those columns in the fitted rows
"""
