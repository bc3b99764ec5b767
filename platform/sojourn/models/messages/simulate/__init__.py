"""A randomised coupon campaign of the paper's shape, made by the model itself from known parameters.

simulate.py  the job, and the three tables
truth.py     the true parameters
"""
