"""What a fitted demand model can be asked.

questions.py   `predict`, `what_if` and `what_if_totals`, with their options
pricing.py     each row's demand curve, and the price that maximises its margin
totals.py      a what-if's totals at draws of the parameters
notes.py       what an answer says of rows beyond the fitted data
designs.py     the levels that the fit has seen
format_1.py    the draws of a run that was stored before the totals had their own
"""
