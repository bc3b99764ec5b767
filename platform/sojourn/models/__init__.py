"""The models. Each is a folder whose `model.py` defines `MODEL`."""

import importlib
from typing import Any

from sojourn.inference.model import Model
from sojourn.schemas.errors import InputError, suggest

NAMES = ("journey", "paths", "search", "demand", "messages")


def get_model(name: str) -> Model[Any]:
    if name not in NAMES:
        raise InputError(f'There is no model "{name}". {suggest(name, NAMES)}')
    model: Model[Any] = importlib.import_module(f"sojourn.models.{name}.model").MODEL
    return model
