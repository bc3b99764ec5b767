"""How often Stage II's intervals cover the truth at the paper's size, over many truths.

One data set says little, because its intervals all share the same few message residuals. Here the sends, segments and
covariates stay fixed, and each replicate redraws the effects and the outcomes. To take seconds, a replicate uses the
sampler's own updates with the likelihood replaced by its Gaussian approximation, and so draws no ω.
"""

from dataclasses import replace

import numpy as np
from benchmarks.messages import campaigns, packed_campaigns
from scipy.special import expit

from sojourn.engine.in_process import shards_of
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.estimates.estimates import to_posterior
from sojourn.models.messages.estimation.likelihood import log_odds, newton_sums
from sojourn.models.messages.estimation.mode import approximate_draws, find_mode
from sojourn.models.messages.estimation.parameters import Effects, State
from sojourn.models.messages.simulate.truth import DECAY, SHARES, Truth
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

REPLICATES, CHAINS = 40, 2
PARAMETERS = ("effect", "segment_effect", "message_residual")


def main() -> None:
    job, parts = campaigns()
    spec = job.spec.model_copy(update={"decay": job.spec.decay.model_copy(update={k: [v] for k, v in DECAY.items()})})
    encoding, packed_shards, memory = packed_campaigns(job.model_copy(update={"spec": spec}), parts)
    structure, shards = encoding.structure(len(SHARES), memory, residuals=True), []
    for part, packed in zip(parts, packed_shards, strict=True):
        segment = part.customers["true_segment"].to_numpy()[packed.customer] - 1
        cells = Cells.of(structure, segment, packed.message, packed.depth, packed.x)
        shards.append(cells.with_memory(memory, packed.timeline))
    start = structure.initial_state()
    base = State.of(run_map_reduce(find_mode(structure, newton_sums, start), shards_of(shards).total))

    rates = []
    for seed in range(1, REPLICATES + 1):
        rng = generator(seed)
        drawn, segment = Truth.draw(rng), base.effects.segment.copy()
        varying = np.dstack([drawn.components, drawn.member])
        segment[..., 1:] = varying - base.effects.common[:, None, 1 : segment.shape[2]]
        truth = Effects(base.effects.common, segment, drawn.message, drawn.cell)
        data = [replace(cells, passed=rng.random(len(cells.send)) < expit(log_odds(truth, cells))) for cells in shards]
        mode = run_map_reduce(find_mode(structure, newton_sums, base), shards_of(data).total)
        chains = [approximate_draws(structure, mode, CHAINS * seed + chain) for chain in range(CHAINS)]
        draws = {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}
        known = {name: value[None, None] for name, value in (truth._asdict() | base.spreads._asdict()).items()}
        found, true = (to_posterior(encoding, memory, SHARES, one) for one in (draws, known))
        bounds = [np.quantile(found[name].values, [0.025, 0.975], axis=(0, 1)) for name in PARAMETERS]
        values = [true[name].values for name in PARAMETERS]
        rates.append([np.mean((low < one) & (one < high)) for (low, high), one in zip(bounds, values, strict=True)])
        if seed % 10 == 0:
            for name, column in zip(PARAMETERS, np.transpose(rates), strict=True):
                spread = f"standard error {column.std(ddof=1) / seed**0.5:.1%}, lowest replicate {column.min():.0%}"
                print(f"{seed} replicates, {name}: {column.mean():.1%} covered ({spread})", flush=True)


if __name__ == "__main__":
    main()
