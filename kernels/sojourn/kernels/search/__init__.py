"""Sums over all the sets of firms that a consumer might search: the denominator of the paper's equation (7).

layout.py       the arrays that these kernels read and write
enumeration.py  the sum, one set at a time
quadrature.py   the same sum by a one-dimensional integral, at a cost linear in the number of firms
simulator.py    the paper's Monte Carlo estimator of it
products.py     from products to the firms that sell them, and back
"""
