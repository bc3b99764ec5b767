"""What a run keeps for predicting and for starting the next fit."""

import io
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.modelling.model import Result
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.forecasting import DRAWS, spread_positions
from sojourn.models.paths.state import Structure
from sojourn.statistics.arrays import Draws


@dataclass(frozen=True)
class Fitted:
    encoding: Encoding
    draws: Draws  # a few of each chain, on the sampler's scale and with the states in their reported order

    @classmethod
    def thinned(cls, encoding: Encoding, draws: Draws) -> Self:
        chains, length = draws["weights"].shape[:2]
        kept = spread_positions(length, -(-DRAWS // chains))
        return cls(encoding, {name: values[:, kept] for name, values in draws.items()})

    @classmethod
    def of(cls, result: Result) -> Self:
        with np.load(io.BytesIO(result.files["draws.npz"]), allow_pickle=False) as arrays:
            encoding, draws = Encoding.model_validate_json(result.files["encoding.json"]), dict(arrays)
        # A stored run may have no effects of the landing page, which is to say that they are 0.
        structure, weights = Structure.of(encoding), draws["weights"]
        lacking = structure.columns - weights.shape[-1]
        padded = np.insert(weights, [structure.pages.stop - lacking] * lacking, 0, axis=-1) if lacking else weights
        return cls(encoding, draws | {"weights": padded})

    def files(self) -> dict[str, bytes]:
        arrays = io.BytesIO()
        np.savez(arrays, allow_pickle=False, **self.draws)
        return {"encoding.json": self.encoding.model_dump_json(indent=2).encode(), "draws.npz": arrays.getvalue()}
