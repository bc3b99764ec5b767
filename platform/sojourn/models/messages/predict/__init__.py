"""The questions that a finished run answers.

questions.py  `predict`, `best` and `what_if`
options.py    their options
changes.py    the rows as `what_if` changes them
next_send.py  the occasion that the questions are about: each customer's next send
"""
