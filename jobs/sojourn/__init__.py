"""Customer-behaviour models from raw logs, on a laptop or a cluster.

>>> import sojourn
>>> run = sojourn.run("job.toml", out="runs/today")
>>> sojourn.load("runs/today").estimates
"""

import importlib
import pkgutil
import typing

# The package is spread over four source roots.
__path__ = pkgutil.extend_path(__path__, __name__)
__all__ = ["ClusterError", "InputError", "Run", "erase", "load", "nightly", "predict", "run"]

if typing.TYPE_CHECKING:
    from sojourn.jobs.erasure import erase
    from sojourn.jobs.nightly.night import nightly
    from sojourn.jobs.pipeline import run
    from sojourn.jobs.runs import Run, load, predict
    from sojourn.schemas.errors import ClusterError, InputError

_HOMES = {
    "ClusterError": "schemas.errors",
    "InputError": "schemas.errors",
    "Run": "jobs.runs",
    "erase": "jobs.erasure",
    "load": "jobs.runs",
    "nightly": "jobs.nightly.night",
    "predict": "jobs.runs",
    "run": "jobs.pipeline",
}


def __getattr__(name: str) -> object:
    """Import public names on first use, so that `sojourn --help` loads no numerical library."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("sojourn")
    if name not in _HOMES:
        raise AttributeError(f"module 'sojourn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sojourn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
