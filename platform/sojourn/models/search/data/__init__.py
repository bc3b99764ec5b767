"""One shard of the input as arrays.

shard.py       `Shard`, which holds the next three, and the statistics of its columns
searches.py    individual searches
market.py      one market's products and consumers
markets.py     the markets in a shard's rows
regression.py  the terms and instruments of the regression of mean utility
draws.py       quasi-random draws and bootstrap weights, which depend on identifiers and not on shards
"""
