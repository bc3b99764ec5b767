"""Hold BLAS to one thread. More would crowd the cores, and could sum in an order that depends on the machine."""

import functools
from contextlib import AbstractContextManager

import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)  # finding the libraries takes milliseconds


def one_blas_thread() -> AbstractContextManager[object]:
    """A block in which numpy's and scipy's linear algebra uses one thread."""
    limits: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limits
