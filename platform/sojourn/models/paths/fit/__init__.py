"""The fit from end to end.

fit      split, encode, sample, summarise and score; also the dry run and the expected cost
chains   how long the chains run, and their restart from the best if they disagree
"""
