"""A simulated flight-search site.

simulate.py  the entry point: its job file and its files of events
site.py      journeys played out step by step
truth.py     the true parameters
"""
