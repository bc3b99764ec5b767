"""What the search model reads.

tables.py    the tables and their columns, the screening of their rows, and their counts
job_keys.py  the job keys that contradict each other or the tables given
rows.py      `Rows`: one shard's usable rows, in order
"""
