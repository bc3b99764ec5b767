"""What a fitted search model implies.

questions.py      the questions that a run answers
what_if.py        one market before and after a change
economics.py      `MarketDemand`: price derivatives, markups, surplus and equilibrium in one market
probabilities.py  the probability that each option of a search is searched and bought
answers.py        the columns of one market's answer, and the table that those of many make
averages.py       the means of the economics over the fitted data, and the table of products
"""
