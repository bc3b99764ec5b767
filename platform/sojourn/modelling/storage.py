"""The files that a model keeps in a run's `model` folder. One declaration both writes and reads each."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Array, Arrays

T = TypeVar("T")
ModelFiles = dict[str, bytes]  # file name -> content; never a pickle


@dataclass(frozen=True)
class _File:
    name: str

    def is_in(self, files: Mapping[str, bytes]) -> bool:
        """Whether the run has this file."""
        return self.name in files

    def _damaged(self) -> InputError:
        return InputError(f"The run's file model/{self.name} is missing or damaged. Restore it, or run the job again.")


@dataclass(frozen=True)
class JsonFile(_File, Generic[T]):
    """A value of any type that pydantic can validate. The names of its fields are the stored format.

    Example:
        >>> ENCODING = JsonFile("encoding.json", Encoding)
        >>> ENCODING.read(ENCODING.write(encoding)) == encoding
        True
    """

    kind: type[T]

    @cached_property
    def _adapter(self) -> TypeAdapter[T]:
        return TypeAdapter(self.kind)

    def write(self, value: T) -> ModelFiles:
        """This file, to be joined to the others with `|`."""
        plain = self._adapter.dump_python(value, by_alias=True, warnings=False)
        # pydantic's own writer would turn NaN into null, which it cannot read back as a number.
        return {self.name: json.dumps(plain, default=_jsonable, ensure_ascii=False, indent=2).encode()}

    def read(self, files: Mapping[str, bytes]) -> T:
        """The value that was written."""
        try:
            return self._adapter.validate_json(files[self.name])
        except (KeyError, ValueError) as error:
            raise self._damaged() from error


@dataclass(frozen=True)
class ArrayFile(_File):
    """Arrays by name, as an .npz archive."""

    def write(self, arrays: Mapping[str, Array]) -> ModelFiles:
        """This file, to be joined to the others with `|`."""
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **arrays)
        return {self.name: archive.getvalue()}

    def read(self, files: Mapping[str, bytes]) -> Arrays:
        """The arrays that were written."""
        try:
            with np.load(io.BytesIO(files[self.name]), allow_pickle=False) as archive:
                return dict(archive)
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise self._damaged() from error


def _jsonable(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else to_jsonable_python(value)
