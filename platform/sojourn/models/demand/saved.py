"""What a run keeps of each group, to predict with and to start a later fit from."""

from collections.abc import Mapping

import numpy as np
from pydantic import BaseModel, TypeAdapter

from sojourn.modelling.model import Result
from sojourn.models.demand.basis import Basis
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.parameters import Parameters
from sojourn.statistics.arrays import Floats

FILE = "fits.json"


class Candidate(BaseModel, frozen=True):
    point: list[float]
    smoothing: list[float]


class Saved(BaseModel, frozen=True):
    encoding: Encoding
    segments: int
    candidates: dict[int, Candidate]  # by number of segments
    first: list[float]
    shock: list[float]  # for each segment, the log of the mean of exp(γ·residual) over the fitted rows

    def parameters(self, segments: int | None = None) -> Parameters:
        segments = segments or self.segments
        return Parameters.of(self.encoding, segments, np.array(self.candidates[segments].point), np.array(self.first))

    def carried_to(self, encoding: Encoding, segments: int) -> tuple[Floats, Floats] | None:
        """A candidate's point and smoothing on the scales of other data, unless the formulas have changed."""
        if segments not in self.candidates or _form(encoding) != _form(self.encoding):
            return None
        old, units = self.parameters(segments), encoding.mean_price / self.encoding.mean_price
        baseline = _carrier(self.encoding.baseline, encoding.baseline) @ old.baseline
        mix = old.mix @ _carrier(self.encoding.mix, encoding.mix).T
        carried = Parameters(baseline, mix, old.price * units, old.control * units, old.first)
        return carried.point, np.array(self.candidates[segments].smoothing)


_ALL = TypeAdapter(dict[str, Saved])


def dump(saved: Mapping[str, Saved]) -> dict[str, bytes]:
    return {FILE: _ALL.dump_json(dict(saved))}


def load(result: Result | None) -> dict[str, Saved]:
    return _ALL.validate_json(result.files[FILE]) if result and FILE in result.files else {}


def _form(encoding: Encoding) -> list[object]:
    bases = (encoding.baseline, encoding.mix)
    splines = [[spline.terms for spline in basis.splines] for basis in bases]
    return [splines, [basis.design.formula for basis in bases], encoding.instrument is None]


def _carrier(old: Basis, new: Basis) -> Floats:
    """Terms are matched by name, and a new level starts at zero."""
    same = np.equal.outer(np.array(new.terms, object), np.array(old.terms, object))
    return np.linalg.solve(new.to_user_scale(), same @ old.to_user_scale())
