"""What decides how a worker rounds. Chains magnify a difference in the last digit, so unlike workers draw unlike."""

import functools
import importlib.metadata
import os
import platform
from collections.abc import Mapping

import numpy as np
from threadpoolctl import threadpool_info

# Of a processor's features, those that choose the instructions for arithmetic. Hypervisors hide others at will.
_ARITHMETIC = ("sse", "avx", "fma", "neon", "sve")


@functools.cache
def describe() -> str:
    """This process's arithmetic, as words. Where they are the same, so is the rounding, as far as can be told."""
    from llvmlite import binding

    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every system
            features = ""
    used = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        used = {feature for feature in used if not feature.startswith("avx")}
    blas = {str(found.get("architecture")) for found in threadpool_info() if found["user_api"] == "blas"}
    words = [platform.machine(), name, *sorted(feature for feature in used if feature.startswith(_ARITHMETIC))]
    words += [f"numpy:{level}" for level in np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])]
    words += [f"BLAS:{architecture}" for architecture in sorted(blas - {"None"})]
    words += [f"{package}={importlib.metadata.version(package)}" for package in ("numpy", "scipy", "numba")]
    return " ".join(words)


def warning(kinds: Mapping[str, str]) -> str:
    """`kinds` gives, for each description, who has it. Only the words in which they differ are shown."""
    shared = set.intersection(*(set(kind.split()) for kind in kinds))
    shown = []
    for kind, owner in kinds.items():
        own = [word for word in kind.split() if word not in shared]
        words = " ".join(own[:3]) + (" ..." if len(own) > 3 else "")
        shown.append(f"{owner} ({words})" if own else owner)
    return (
        f"The workers differ in their processors or numerical libraries: {', '.join(shown)}. They round differently, "
        "so the draws depend on which worker holds which shard. The results are as valid, but another run may not "
        "repeat them. For that, use workers of one kind."
    )
