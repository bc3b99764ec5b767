"""What the search model reads.

tables.py    the tables and their columns, and their counts
job_keys.py  the job keys that contradict each other or the tables given
outcomes.py  the shares and purchases that are refused
screen.py    the faults that show in one batch of rows
split.py     the rows to fit and those held out, and the encoding that they call for
rows.py      `Rows`: one shard's usable rows, in order
"""
