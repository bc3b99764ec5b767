"""Compile kernels, and cache them where an edit to any of them cannot leave another stale."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.cache_lock import holding_cache

F = TypeVar("F", bound=Callable[..., object])
Integer = int | np.integer

# Reordering sums lets loops use vector units. The flags that assume away NaN and infinity stay off.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_KERNELS = Path(__file__).parent


@functools.cache
def cache_folder(family: Path) -> Path:
    """The cache of one model's kernels, whose source lies in the folder `family`.

    numba notices a change to a function's own file only, so the cache's name covers all the source that it may call.
    """
    source = hashlib.sha256(numba.__version__.encode())
    for path in sorted({*_KERNELS.glob("*.py"), *family.rglob("*.py")}):
        source.update(path.read_bytes())
    user_cache = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(user_cache)) / "sojourn" / source.hexdigest()[:16]  # noqa: PTH111 (never raises)
    try:
        if folder.is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="sojourn-kernels-"))


def _family(source: Path) -> Path:
    """The folder of the model that a kernel belongs to, however deep the kernel lies in it."""
    return next((folder for folder in source.parents if folder.parent == _KERNELS), source.parent)


def kernel(function: F) -> F:
    """Compile a function that Python calls, on first use."""
    folder = cache_folder(_family(Path(function.__code__.co_filename)))
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    finally:
        numba.config.CACHE_DIR = previous
    compile_unguarded = compiled.compile

    def compile_locked(signature: object) -> object:
        # Workers that fill a cold cache at once can corrupt it. In turn, one compiles and the rest load.
        with holding_cache(folder) as ours:
            if not ours:
                compiled._cache.disable()
            return compile_unguarded(signature)

    compiled.compile = compile_locked
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a function into each kernel that calls it. It cannot allocate, and so counts no references."""
    return cast(F, numba.njit(function, forceinline=True, error_model="numpy", fastmath=_FAST_MATH, _nrt=False))


@inline
def signed(value: Integer) -> int:
    """An entry of an unsigned array, fit for arithmetic: numba makes a float of uint64 + int64."""
    return np.int64(value)  # type: ignore[return-value]


@inline
def at(value: Integer | float) -> int:
    """A subscript that is not negative. The check for a negative one would keep its loop from being vectorised."""
    return np.uint64(value)  # type: ignore[return-value]


@inline
def members(offsets: NDArray[np.integer], group: int) -> range:
    """The items of one group, for a `for` loop."""
    return range(signed(offsets[group]), signed(offsets[group + 1]))
