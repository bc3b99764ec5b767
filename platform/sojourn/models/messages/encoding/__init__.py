"""How rows become numbers. It is fixed once, for all shards, and stored with the run.

encoding.py  `Encoding`, and `fix_encoding`, which makes it
moments.py   the two passes over the fitted rows that it needs, and what they show that the data cannot tell
memory.py    the covariates that are made from a customer's earlier sends
"""
