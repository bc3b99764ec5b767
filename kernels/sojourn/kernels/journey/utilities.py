import numpy as np

from sojourn.kernels.jit import kernel


@kernel
def fill_gram(shard, size):
    """X'X of each journey's clicks and purchases."""
    width = shard.x.shape[1]
    first = size - width
    total = np.empty((size, size))
    for journey in range(len(shard.journey_sets) - 1):
        total[:] = 0.0
        for s in range(shard.journey_sets[journey], shard.journey_sets[journey + 1]):
            steps = float(shard.set_steps[s + 1] - shard.set_steps[s])
            intercept, side = shard.set_intercept[s], shard.set_side[s]
            if side >= 0:
                total[side, side] += steps
            for row in range(shard.set_rows[s], shard.set_rows[s + 1]):
                total[intercept, intercept] += steps
                for a in range(width):
                    total[first + a, intercept] += steps * shard.x[row, a]
                    for b in range(a + 1):
                        total[first + a, first + b] += steps * shard.x[row, a] * shard.x[row, b]
        for a in range(size):
            for b in range(a + 1):
                shard.gram[a * (a + 1) // 2 + b, journey] = total[a, b]
