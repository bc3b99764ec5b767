"""The engine in this process against the engine on Dask, and what both keep of a sampler's transitions."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from tests.cluster.toy import Listener, State, begin, replicate, sample, shards_of, solve, telling, update, wander

from sojourn.engine.in_process import shards_of as held_here
from sojourn.inference import compute as released
from sojourn.modelling.estimates import sample_stats
from sojourn.modelling.sampler import Sampler, Schedule, Step


def here():
    return held_here([0.0, 1.0, 2.0, 3.0], seed=1)


def sampler(step):
    return Sampler(begin, begin, [step], State._asdict)


def test_draws_and_replicates_are_those_of_a_cluster(client, tmp_path):
    there = shards_of(client, tmp_path, seconds=1e9)
    np.testing.assert_array_equal(sample(here()), sample(there))
    np.testing.assert_array_equal(solve(here()), solve(there))


def test_it_needs_no_dask():
    code = "import sys, sojourn.engine.in_process; assert not {'dask', 'distributed'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_transitions_stay_with_their_draws_when_the_chains_double():
    schedule = Schedule(2, 4, 8, doublings=2, warmup_doubles=True, enough=lambda draws: False)
    chains = here().sample("toy", sampler(Step(partial(wander, "none"), telling)), schedule)
    stats, sweep = sample_stats(chains), chains.draws["sweep"]
    assert sweep[0].tolist() == list(range(20, 49, 4))
    np.testing.assert_array_equal(stats["acceptance_rate"].sel(move="always"), sweep)
    np.testing.assert_array_equal(stats["acceptance_rate"].sel(move="seldom"), np.where(sweep % 3, np.nan, sweep))
    np.testing.assert_array_equal(stats["diverging"], sweep % 8 == 0)


@pytest.mark.parametrize(("before", "known"), [(telling, 20), (update, 15)])
def test_transitions_are_checkpointed_and_an_older_checkpoint_lacks_them(before, known, client, tmp_path, monkeypatch):
    monkeypatch.setattr("sojourn.engine.chains.CHECKPOINT_COST", np.inf)

    def stop(count):
        if count == 16:
            raise KeyboardInterrupt

    step, schedule = Step(partial(wander, "none"), telling), Schedule(1, 10, 20)
    with pytest.raises(KeyboardInterrupt):
        shards_of(client, tmp_path, Listener(stop)).sample("toy", sampler(replace(step, update=before)), schedule)
    chains = shards_of(client, tmp_path).sample("toy", sampler(step), schedule)
    expected = np.where(np.arange(20) < 20 - known, np.nan, np.arange(11, 31))
    np.testing.assert_array_equal(chains.acceptance["always"][0], expected)


def test_the_first_releases_interface_still_works():
    step = released.Step(partial(wander, "none"), update, brief=lambda params: params)
    chains = here().sample("toy", released.Sampler(begin, begin, [step], State._asdict), released.Schedule(2, 10, 20))
    np.testing.assert_array_equal(chains.draws["values"], sample(here()))
    (found,) = here().solve("toy", quests=[partial(replicate, "none", 0)], title="")
    np.testing.assert_array_equal(
        found["value"], released.pursue(quest=replicate("none", 0), total=here().total)["value"]
    )


def test_chains_save_their_own_latent_variables_after_others_have_run(client, tmp_path):
    shards, toy = shards_of(client, tmp_path, seconds=1e9), sampler(Step(partial(wander, "none"), update))
    first = shards.sample("first", toy, Schedule(1, 2, 2))
    first.save("before", shards, lambda shard, latents: pd.DataFrame({"value": latents[0].values}))
    shards.sample("second", toy, Schedule(1, 2, 2))
    first.save("after", shards, lambda shard, latents: pd.DataFrame({"value": latents[0].values}))
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("before", "after")))
