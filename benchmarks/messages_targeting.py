"""How often the test for targeting raises a false alarm on randomised campaigns, and how often it sees a real one.

An alarm is any difference between recipients, for the component or for the messages. The campaigns are those of the
tests. In a targeted one, the favoured customers get the voucher with probability (1 + strength) / 2, and the others
with probability (1 − strength) / 2.
"""

import argparse
from collections.abc import Callable
from functools import partial

import pandas as pd
from numpy.random import Generator
from tests.messages.campaigns import RANDOMISED, TARGETED, customers_of, judge

from sojourn.statistics.streams import generator

STRENGTHS = (0.05, 0.1, 0.2)
Design = Callable[[Generator, pd.DataFrame], dict[str, pd.DataFrame]]


def alarms(design: Design, customers: int, replicates: int, stream: int) -> int:
    count = 0
    for replicate in range(replicates):
        rng = generator(stream, customers, replicate)
        found = judge(design(rng, customers_of(rng, customers)), covariates="age + vip + C(region)")
        count += bool(found.components["voucher"].differences or found.messages.differences)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--randomised", type=int, default=100, help="campaigns of each design and size")
    parser.add_argument("--targeted", type=int, default=20, help="campaigns of each design and strength")
    options = parser.parse_args()
    for stream, design in enumerate(RANDOMISED):
        counts = {size: alarms(design, size, options.randomised, stream) for size in (300, 3000)}
        print(f"{design.__name__}: false alarms in {options.randomised}, by customers: {counts}", flush=True)
    for stream, targeted in enumerate(TARGETED, len(RANDOMISED)):
        power = {one: alarms(partial(targeted, strength=one), 3000, options.targeted, stream) for one in STRENGTHS}
        print(f"{targeted.__name__}: alarms in {options.targeted}, by strength: {power}", flush=True)


if __name__ == "__main__":
    main()
