"""The questions that a finished run answers.

questions.py  `predict`, `best`, `what_if` and `what_if_totals`
options.py    their options
changes.py    the rows as `what_if` changes them
notes.py      what an answer's reader must know of it
next_send.py  the occasion that the questions are about: each customer's next send
"""
