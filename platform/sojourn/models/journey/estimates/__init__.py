"""The parameters on the user's scale.

estimates.py      the entry point: the posterior and the rows of estimates
labels.py         one labelling of the contexts for all draws and chains
latent_tables.py  the stored tables of customers and journeys
"""
