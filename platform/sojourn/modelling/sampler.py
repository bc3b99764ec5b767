"""How a model describes a Markov chain. The engine runs it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

from numpy.random import Generator
from typing_extensions import TypeVar

from sojourn.statistics.arrays import Draws

ShardT = TypeVar("ShardT")
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")
# These differ from step to step of one sampler.
BroadcastT = TypeVar("BroadcastT", default=Any)
SumsT = TypeVar("SumsT", default=Any)

ACCEPTANCE, DIVERGING = "acceptance_rate", "diverging"  # ArviZ's names, in the posterior's `sample_stats`


@dataclass(frozen=True)
class Transition(Generic[ParamsT]):
    """What an update may return in place of the bare parameters, to tell how its proposals fared.

    Attributes:
        params: The new global parameters.
        acceptance: For each Metropolis-Hastings move that was tried, the share of its proposals that was accepted, or
            their mean probability of acceptance.
        diverging: Whether a Hamiltonian trajectory diverged; None if there was none.
    """

    params: ParamsT
    acceptance: Mapping[str, float] = field(default_factory=dict)
    diverging: bool | None = None


@dataclass(frozen=True)
class Step(Generic[ShardT, LatentT, ParamsT, BroadcastT, SumsT]):
    """One round trip of a sweep: work on every shard, then an update of the global parameters from the sum.

    Attributes:
        local: Runs on a worker. It may change the shard's latent arrays in place, and returns small sums.
        update: Runs at the coordinator, on the total of those sums.
        broadcast: What `local` is sent, worked out once for all shards. By default, the parameters themselves.
    """

    local: Callable[[ShardT, LatentT, BroadcastT, Generator], SumsT]
    update: Callable[[ParamsT, SumsT, Generator], ParamsT | Transition[ParamsT]]
    broadcast: Callable[[ParamsT], BroadcastT] = lambda params: params  # type: ignore[assignment,return-value]

    def transition(self, params: ParamsT, sums: SumsT, rng: Generator) -> Transition[ParamsT]:
        """The result of `update`, whichever form it has."""
        updated = self.update(params, sums, rng)
        return updated if isinstance(updated, Transition) else Transition(updated)


@dataclass(frozen=True)
class Sampler(Generic[ShardT, LatentT, ParamsT]):
    """A Markov chain over global parameters and each shard's latent variables.

    Each is an array, or a named tuple of arrays and numbers, so checkpoints need no pickle. Checkpoints hold the fields
    by position: a field may be renamed, but never moved or removed, and a new one goes last.

    Attributes:
        start: The first global parameters of a chain.
        start_latent: The first latent variables of a shard.
        steps: The round trips of one sweep.
        record: What one draw keeps, as arrays or numbers by name. Checkpoints hold these names.
    """

    start: Callable[[Generator], ParamsT]
    start_latent: Callable[[ShardT, ParamsT, Generator], LatentT]
    steps: Sequence[Step[ShardT, LatentT, ParamsT]]
    record: Callable[[ParamsT], Mapping[str, object]]


@dataclass(frozen=True)
class Schedule:
    """How long chains run: `warmup` sweeps, then one draw every `thin` sweeps until there are `draws`.

    While `enough` says no, the chains go on to twice their length, keeping every other draw, up to `doublings` times.
    They stop on the way, with fewer draws, if it says yes.
    """

    chains: int
    warmup: int
    draws: int
    thin: int = 1
    doublings: int = 0
    warmup_doubles: bool = False  # whether warm-up doubles too; `warmup` must then be a multiple of `thin`
    enough: Callable[[Draws], bool] = lambda draws: True
