"""What the comparisons with other samplers share. Both get one core, one chain, and no charge for warm-up."""

import os
import time

import numpy as np

from sojourn.statistics.diagnostics import diagnose

NUTS_WARMUP, NUTS_DRAWS = 150, 200


def one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed_draws(states, describe, warmup, seconds):
    """Our chain's draws, of shape (draws, quantities), for about so many CPU seconds."""
    for _ in range(warmup):
        next(states)
    draws, began = [], time.process_time()
    while time.process_time() < began + seconds:
        draws.append(describe(next(states)))
    return np.array(draws), time.process_time() - began


def nuts(model, start, **options):
    """NumPyro's draws by name, and their CPU seconds. It starts at our posterior mean, and compiling is not counted."""
    import jax
    from numpyro import infer

    kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=start), **options)
    state = kernel.init(jax.random.key(0), NUTS_WARMUP, model_args=(), model_kwargs={})
    step, constrain = jax.jit(lambda state: kernel.sample(state, (), {})), jax.jit(kernel.postprocess_fn((), {}))
    for _ in range(NUTS_WARMUP):
        state = step(state)
    jax.block_until_ready(constrain(state.z))
    states, began = [], time.process_time()
    for _ in range(NUTS_DRAWS):
        states.append(state := jax.block_until_ready(step(state)))
    seconds = time.process_time() - began
    steps, diverged = np.mean([one.num_steps for one in states]), sum(int(one.diverging) for one in states)
    print(
        f"  NUTS: {steps:.0f} gradients a draw, {1e3 * seconds / steps / NUTS_DRAWS:.1f} ms each; {diverged} diverged"
    )
    draws = [constrain(one.z) for one in states]
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}, seconds


def compare(title, ours, theirs):
    """Each is (draws, seconds)."""
    mean, sd, ess = (
        np.array([summary(draws) for draws, _ in (ours, theirs)])
        for summary in (lambda x: x.mean(axis=0), lambda x: x.std(axis=0), lambda x: diagnose(x[None])[1])
    )
    rates = ess / np.array([[ours[1]], [theirs[1]]])
    print(f"  {title}, effective draws a second")
    for name, summary in (("median", np.median), ("least", np.min)):
        ours, theirs = summary(rates, axis=1)
        print(f"    {name}: {ours:.3g} against {theirs:.3g}, or {ours / theirs:.1f} times")
    gap = np.abs(mean[0] - mean[1])
    print(
        f"    The {len(gap)} means differ by at most {(gap / sd[1]).max():.2f} posterior standard deviations, or "
        f"{(gap / np.sqrt((sd**2 / ess).sum(axis=0))).max():.1f} Monte Carlo errors. The standard deviations' ratios "
        f"run from {(sd[0] / sd[1]).min():.2f} to {(sd[0] / sd[1]).max():.2f}. The fewest effective draws are "
        f"{ess[0].min():.0f} and {ess[1].min():.0f}.",
        flush=True,
    )
