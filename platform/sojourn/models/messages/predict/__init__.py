"""The questions that a finished run answers.

questions.py  `predict`, `best` and `what_if`
next_send.py  the occasion that they are about: each customer's next send
"""
