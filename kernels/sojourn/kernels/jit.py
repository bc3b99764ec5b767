"""Compile kernels, and cache them where an edit to any of them cannot leave another stale."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from sojourn.kernels.turns import turn

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops use vector units. The flags that assume away NaN and infinity stay off.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


@functools.cache
def cache_folder(family: Path) -> Path:
    """numba notices a change to a function's own file only, so the folder's name covers all that it may call."""
    source = hashlib.sha256(numba.__version__.encode())
    for path in sorted({*Path(__file__).parent.glob("*.py"), *family.glob("*.py")}):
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


def kernel(function: F) -> F:
    """Compile a function that Python calls, on first use."""
    folder, previous = cache_folder(Path(function.__code__.co_filename).parent), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled: Any = numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    finally:
        numba.config.CACHE_DIR = previous
    compile_unguarded = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        # Workers that fill a cold cache at once can corrupt it. In turn, one compiles and the rest load.
        with turn(folder) as ours:
            if not ours:
                compiled._cache.disable()
            return compile_unguarded(signature)

    compiled.compile = compile_in_turn
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a function into each kernel that calls it. It cannot allocate, and so counts no references."""
    return cast(F, numba.njit(function, forceinline=True, error_model="numpy", fastmath=_FAST_MATH, _nrt=False))


@inline
def signed(value: Any) -> int:
    """An entry of an unsigned array, fit for arithmetic: numba makes a float of uint64 + int64."""
    return np.int64(value)  # type: ignore[return-value]


@inline
def at(value: Any) -> int:
    """A subscript that is not negative. The check for a negative one would keep its loop from being vectorised."""
    return np.uint64(value)  # type: ignore[return-value]


@inline
def members(offsets: Any, group: int) -> range:
    """The items of one group, for a `for` loop."""
    return range(signed(offsets[group]), signed(offsets[group + 1]))
