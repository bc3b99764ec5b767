"""Kernels of the messages model.

histories.py  Stage I: the Conway-Maxwell-Poisson series, and the assignment of customers to segments
cells.py      Stage II: the linear predictor, and the weighted sums that stand for X'ΩX
memory.py     the adstock of a customer's earlier sends
"""
