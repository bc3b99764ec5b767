"""One shard as arrays.

shard.py      all that a worker keeps of its fitted customers
histories.py  Stage I's data: a column for each customer
cells.py      Stage II's data: a row for each send at each stage that it faced
timeline.py   the order and times of each customer's sends, from which the memory terms are made
"""
