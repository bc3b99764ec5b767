"""One shard's events, from rows to the arrays that the kernels read.

shard.py      the entry point: journeys packed as choice sets
log.py        the events as sorted arrays
browsing.py   pages, clicks, and the products considered and bought
filters.py    filter decisions and their controls
tiles.py      a packed shard laid out for SIMD sampling
partial.py    journeys as they stood after some steps
index.py      a small index of the journeys, kept through a fit
split.py      which journeys are fitted, and which are held out
subsample.py  the customers of a large log on whom costly work is done
"""
