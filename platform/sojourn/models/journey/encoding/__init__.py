"""The levels and scales of the model's columns, fixed once and stored with the run.

encoding.py  the entry point: `Encoding` and `fix_encoding`
levels.py    the first pass over the fitted journeys, for their levels and page types
query.py     the coding of the query variables
"""
