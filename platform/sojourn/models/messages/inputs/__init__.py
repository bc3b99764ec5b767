"""The three input tables: customers, sends and messages.

tables.py    the tables and columns that a job reads, and the checks of each table alone
formulas.py  the job's five formulas, and their designs
campaign.py  the tables of one shard, joined
counts.py    the counts for the summary, and the sends that are set aside
gaps.py      the empty cells of the history and of the stages
"""
