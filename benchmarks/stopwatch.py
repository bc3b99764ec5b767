"""Time the stages of a job."""

import time
from collections import Counter
from contextlib import contextmanager

from sojourn.jobs.progress import Reporter


class Stopwatch(Reporter):
    """Keeps the seconds that each stage took, without those of the stages inside it."""

    def __init__(self, quiet=True):
        super().__init__(quiet)
        self.seconds, self.stage = Counter(), ""

    @contextmanager
    def task(self, description, total=None, done=0):
        outer, self.stage, began = self.stage, description, time.monotonic()
        with super().task(description, total, done) as advance:
            yield advance
        self.stage, spent = outer, time.monotonic() - began
        self.seconds[description] += spent
        if outer:
            self.seconds[outer] -= spent
