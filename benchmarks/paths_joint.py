"""A longer form of the paths sampler's joint-distribution test. Run: python -m benchmarks.paths_joint"""

import numpy as np
from tests.paths.geweke import VARIANTS, small_structure, z_scores


def main():
    for number, (name, keys) in enumerate(VARIANTS.items()):
        z = z_scores(small_structure(3, **keys), replicates=300 if number else 2000, sweeps=6)
        spread = np.sqrt((z**2).mean())
        worst = z.abs().idxmax()
        print(f"{name}: {len(z)} statistics, root mean square z {spread:.2f}, furthest {z[worst]:.2f} ({worst})")


if __name__ == "__main__":
    main()
