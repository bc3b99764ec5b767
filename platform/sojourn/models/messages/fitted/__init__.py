"""The fitted model.

fitted.py      what a run stores, and `Fitted`, which is loaded from that
occasions.py   its probabilities of a response to any message
draws.py       posterior draws of its effects, for the intervals of totals
assignment.py  the verdicts on how the messages were assigned
members.py     each customer's segment at every size of the path
"""
