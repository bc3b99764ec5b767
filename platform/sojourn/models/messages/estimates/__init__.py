"""The parameters, labelled and on the scale of the user's columns.

estimates.py  the table of estimates, and Stage II's posterior and decay rates
history.py    Stage I's rows of that table
profiles.py   the segments at one size of the path, and which merged into each
"""
