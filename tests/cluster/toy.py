"""A small sampler and small computations, in whose midst something can happen to a worker."""

import ctypes
import os
import signal
import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from upath import UPath

from sojourn.engine.context import RunContext
from sojourn.engine.dask_pool import DaskPool
from sojourn.engine.shards import EngineShards
from sojourn.modelling.sampler import Sampler, Schedule, Step, Transition
from sojourn.statistics.streams import generator

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # the workers cannot import this file


class State(NamedTuple):
    values: np.ndarray
    sweep: int


def meet_fate(token):
    """The first worker to find the token takes it, and does as it says. An empty one kills it."""
    taken = Path(f"{token}.{os.getpid()}")
    try:
        Path(token).rename(taken)
    except FileNotFoundError:
        return
    match taken.read_text().split():
        case ["freeze"]:
            os.kill(os.getpid(), signal.SIGSTOP)
        case ["hold-the-gil", seconds]:
            ctypes.PyDLL(None).sleep(int(seconds))
        case ["wait", seconds]:
            time.sleep(int(seconds))
        case _:
            os.kill(os.getpid(), signal.SIGKILL)


def wander(token, shard, latent, params, rng):
    latent.values[:] = 0.5 * latent.values + shard + params.values + rng.standard_normal(3)
    if params.sweep == 13:
        meet_fate(token)
    return latent.values.copy()


def update(params, total, rng):
    return State(total / 20 + rng.standard_normal(3), params.sweep + 1)


def telling(params, total, rng):
    """Its rates are the number of the sweep, so that a test can see which draw they were kept with."""
    new = update(params, total, rng)
    rates = {"always": new.sweep} | ({"seldom": new.sweep} if new.sweep % 3 == 0 else {})
    return Transition(new, rates, diverging=new.sweep % 8 == 0)


def begin(*given):
    return State(given[-1].standard_normal(3), 0)


def weigh(token, replicate, turn, shard):
    if (replicate, turn) == (20, 1):
        meet_fate(token)
    return generator(replicate, turn, int(shard)).random()


def replicate(token, number):
    return {"value": np.array([(yield partial(weigh, token, number, 0)), (yield partial(weigh, token, number, 1))])}


class Listener:
    """Progress that can act after each unit of work."""

    def __init__(self, act=lambda count: None):
        self.act, self.said, self.count, self.noted = act, [], 0, {}

    def note(self, **changes):
        self.noted |= changes

    def say(self, message):
        self.said.append(message)

    def task(self, description, total=None, done=0):
        def advance(units):
            self.count += units
            self.act(self.count)

        return nullcontext(advance)


def shards_of(client, folder, progress=None, seconds=0.0):
    context = RunContext(DaskPool(client, 4), 1, UPath(folder), seconds, UPath(folder), progress or Listener())
    return EngineShards.read(context, float)


def sample(shards, token="none"):
    sampler = Sampler(begin, begin, [Step(partial(wander, token), update)], State._asdict)
    return shards.sample("toy", sampler, Schedule(2, 10, 20)).draws["values"]


def solve(shards, token="none"):
    return np.array(
        [found["value"] for found in shards.solve("toy", [partial(replicate, token, n) for n in range(24)], "")]
    )


def tenfold(token, value):
    meet_fate(token)
    return 10 * value


def table_of(token, shard):
    return pd.DataFrame({"value": [tenfold(token, shard)]})


class SlowToSend:
    """A result whose worker meets its fate as it hands it over."""

    def __init__(self, token, value):
        self.token, self.value = token, value

    def __getstate__(self):
        meet_fate(self.token)
        return {"token": "none", "value": self.value}
