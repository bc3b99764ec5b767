"""The models. Each built-in one is a folder whose `model.py` defines `MODEL`; other packages add theirs."""

import importlib
from importlib.metadata import entry_points

from sojourn.modelling.model import Model
from sojourn.schemas.errors import InputError, suggest

NAMES = ("journey", "paths", "search", "demand", "messages")
ENTRY_POINTS = "sojourn.models"  # the group in which an installed package names its models


def model_names() -> list[str]:
    """The built-in models, and then those of installed packages."""
    return list(dict.fromkeys([*NAMES, *sorted(entry_points(group=ENTRY_POINTS).names)]))


def get_model(name: str) -> Model:
    """The model of that name. A built-in one goes before that of a package."""
    if name in NAMES:
        built_in: Model = importlib.import_module(f"sojourn.models.{name}.model").MODEL
        return built_in
    model = _installed(name)
    if not isinstance(model, Model):
        raise InputError(f'The model "{name}" is a {type(model).__name__}. Its entry point must name a Model.')
    return model


def _installed(name: str) -> object:
    for entry in entry_points(group=ENTRY_POINTS, name=name):
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f'The model "{name}" cannot be loaded from {entry.value} ({error}). Install its package again.'
            ) from error
    hint = suggest(name, model_names())
    raise InputError(f'There is no model "{name}". {hint} If another package provides it, install that here.')
