"""The fitted model.

fitted.py     what a run stores, and `Fitted`, which is loaded from that
occasions.py  its probabilities of a response to any message
"""
