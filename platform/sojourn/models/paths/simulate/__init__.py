"""Raw input from known parameters.

simulate   the log of page views, the job that reads it, and the truth
shop       the invented shop's parameters, and its customers' visits
"""
