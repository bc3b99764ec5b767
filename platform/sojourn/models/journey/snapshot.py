"""A few of the sampler's own draws, kept with the run: forecasts average over them and later fits start from them."""

import io
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.journey import query
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.filters import SLOPES
from sojourn.statistics.arrays import Arrays, Draws, Floats

KEPT = 32
ENCODING, DRAWS = "encoding.json", "draws.npz"


@dataclass(frozen=True)
class Snapshot:
    encoding: Encoding
    draws: Arrays  # the entries of `sampler.record`, each of shape (draws, ...)

    @classmethod
    def of(cls, encoding: Encoding, draws: Draws) -> Self:
        total = draws["eta"].size
        kept = np.unique(np.linspace(total - 1, 0, KEPT, endpoint=False).astype(int))
        return cls(encoding, {name: values.reshape(total, *values.shape[2:])[kept] for name, values in draws.items()})

    @classmethod
    def read(cls, files: dict[str, bytes]) -> Self:
        with np.load(io.BytesIO(files[DRAWS]), allow_pickle=False) as arrays:
            return cls(Encoding.model_validate_json(files[ENCODING]), dict(arrays))

    def files(self) -> dict[str, bytes]:
        np.savez(stream := io.BytesIO(), allow_pickle=False, **self.draws)
        return {ENCODING: self.encoding.model_dump_json(indent=2).encode(), DRAWS: stream.getvalue()}

    def carried_to(self, new: Encoding) -> "Snapshot | None":
        """The same draws in another encoding, with neutral values for what is new; None if the model's form differs."""
        old, draws = self.encoding, self.draws
        if (old.spec.contexts, old.spec.customer_effects) != (new.spec.contexts, new.spec.customer_effects):
            return None
        same = np.equal.outer([*new.terms, ""], [*old.terms, ""]).astype(float)
        whole = np.linalg.solve(new.to_user_scale, same @ old.to_user_scale)
        matrix, of_rank, fresh = whole[:-1, :-1], draws["eta"][:, None] * whole[:-1, -1], same[:-1].sum(axis=1) == 0
        carried = {
            "theta": draws["theta"] @ matrix.T + of_rank[:, None],
            "centre": draws["centre"] @ matrix.T + of_rank,
            "spread": np.sqrt(draws["spread"] ** 2 @ matrix.T**2 + 0.04 * fresh * (new.spec.contexts > 1)),
            "covariance": matrix @ draws["covariance"] @ matrix.T + np.diag(0.04 * fresh),
            "eta": draws["eta"] * whole[-1, -1],
            "alpha": _carried_filters(old, new, draws["alpha"]),
        }
        return Snapshot(new, draws | carried | _carried_queries(old, new, draws))


def _carried_filters(old: Encoding, new: Encoding, alpha: Floats) -> Floats:
    carried = np.zeros((len(alpha), len(new.filter_levels), SLOPES.start + len(new.design.terms)))
    carried[..., 0] = -2.0  # a new level is a rare one
    same = np.equal.outer(old.design.terms, new.design.terms).astype(float)
    for number, level in enumerate(new.filter_levels):
        if level in old.filter_levels:
            before = alpha[:, old.filter_levels.index(level)]
            carried[:, number] = np.hstack([before[:, : SLOPES.start], before[:, SLOPES] @ same])
    return carried


def _carried_queries(old: Encoding, new: Encoding, draws: Arrays) -> Arrays:
    count, contexts = draws["share"].shape
    omega, sd, weight = (np.repeat([part], count, axis=0) for part in query.first_query(new.query, contexts))
    known = {(v.name, v.kind): (m, v, draws["omega"][..., span]) for m, (v, span) in enumerate(query.spans(old.query))}
    for m, (variable, span) in enumerate(query.spans(new.query)):
        omega[..., span] = variable.shares or float(variable.kind == "positive")
        if (variable.name, variable.kind) not in known:
            continue
        place, before, values = known[variable.name, variable.kind]
        weight[:, m], ratio = draws["query_weight"][:, place], before.scale / variable.scale
        if variable.kind == "positive":
            omega[..., span] = values / ratio
        elif variable.kind == "real":
            omega[..., span] = values * ratio + (before.centre - variable.centre) / variable.scale
            sd[:, m] = np.maximum(draws["query_sd"][:, place] * ratio, variable.least_sd)
        else:
            same = np.equal.outer(before.levels, variable.levels)
            chances = np.where(same.any(axis=0), values @ same, omega[..., span])
            omega[..., span] = chances / chances.sum(axis=-1, keepdims=True)
    return {"omega": omega, "query_sd": sd, "query_weight": weight}
