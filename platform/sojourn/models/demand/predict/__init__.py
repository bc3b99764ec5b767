"""What a fitted demand model can be asked.

questions.py   `predict` and `what_if`, with their options
pricing.py     each row's demand curve, and the price that maximises its margin
"""
