"""What running chains have kept so far: their draws, and how their proposals fared at each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from sojourn.modelling.sampler import Transition
from sojourn.statistics.arrays import Arrays, Draws

ParamsT = TypeVar("ParamsT")
_PREFIXES = ("draw.", "acceptance.", "diverging.")  # of the three fields' arrays in a checkpoint


@dataclass(frozen=True)
class Trace:
    """Arrays of shape (chain, draw, ...), filled as the chains go. See `sojourn.modelling.shards.Chains`."""

    draws: Draws
    acceptance: Draws
    diverging: Draws

    @classmethod
    def empty(cls, example: Mapping[str, object], chains: int, length: int) -> Self:
        """Room for `length` draws of each chain, shaped like the `example`."""
        arrays = {name: np.asarray(value) for name, value in example.items()}
        return cls({name: np.zeros((chains, length, *one.shape), one.dtype) for name, one in arrays.items()}, {}, {})

    @classmethod
    def from_checkpoint(cls, saved: Arrays) -> Self:
        """What `to_checkpoint` stored. A checkpoint of the first release has the draws alone."""
        fields = (
            {name.removeprefix(prefix): values for name, values in saved.items() if name.startswith(prefix)}
            for prefix in _PREFIXES
        )
        return cls(*fields)

    def to_checkpoint(self) -> Arrays:
        """All the arrays, by names that tell the fields apart."""
        fields = zip(_PREFIXES, self._fields, strict=True)
        return {prefix + name: values for prefix, arrays in fields for name, values in arrays.items()}

    def record(self, chain: int, draw: int, values: Mapping[str, object]) -> None:
        """Keep one draw."""
        for name, value in values.items():
            self.draws[name][chain, draw] = value

    def record_transition(self, chain: int, draw: int, step: int, transition: Transition[ParamsT]) -> None:
        """Keep the diagnostics of one step of the sweep that ends in this draw."""
        for move, rate in transition.acceptance.items():
            self._note(self.acceptance, move, (chain, draw), rate)
        if transition.diverging is not None:
            self._note(self.diverging, str(step), (chain, draw), transition.diverging)

    def first(self, count: int) -> "Trace":
        """The first draws of each chain."""
        return Trace(*({name: values[:, :count] for name, values in arrays.items()} for arrays in self._fields))

    def halve(self, dropped: int) -> None:
        """Make room for chains of twice the length: drop the first `dropped` draws, and keep every other one."""
        for arrays in self._fields:
            for values in arrays.values():
                staying = values[:, dropped + 1 :: 2].copy()
                values[:, : staying.shape[1]] = staying
                if arrays is not self.draws:
                    values[:, staying.shape[1] :] = np.nan

    @property
    def _fields(self) -> tuple[Draws, Draws, Draws]:
        return self.draws, self.acceptance, self.diverging

    def _note(self, arrays: Draws, name: str, place: tuple[int, int], value: float) -> None:
        if name not in arrays:
            arrays[name] = np.full(next(iter(self.draws.values())).shape[:2], np.nan)
        arrays[name][place] = value
