"""Whether the messages were assigned at random. It uses no outcome of the send in question, and no fitted effect.

traits.py    what was known of a recipient before the send, in bins
balance.py   the tests that recipients of different messages have the same traits
evidence.py  those tests in all strata, and how each treatment varied
verdicts.py  what follows from that for each component
wording.py   the verdicts as clauses and warnings
"""
