"""Resolve values that can be read in two ways: is 03/04/2026 in March, and is 1,234 more than 2?

A reader guesses, and records its guesses beside the values that prove a convention. Once all files are read,
`resolve_ambiguity` weighs the proofs, and a file that guessed wrong is read again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from sojourn.ingest.values.arrays import Integers, Mask
from sojourn.schemas.errors import InputError

_CHOICES = {
    "decimal": '"." or ",", whichever marks the decimals',
    "date_order": '"dmy" if the day comes first, "mdy" if the month does, or "ymd"',
}


class AmbiguousValueError(InputError):
    """A value can be read in two ways, and the rows seen do not decide."""


@dataclass(frozen=True)
class Example:
    """A value as the file has it, with its line, for messages."""

    line: int
    value: str


@dataclass
class FormatEvidence:
    """What one column of one file shows about its decimal mark or date order. It is part of `ReadStats`."""

    setting: str  # the job key that would decide it: "decimal" or "date_order"
    header: str
    stated: str | None = None  # by the job: a value that disagrees is unreadable
    settled: str | None = None  # by an earlier reading
    customary: str | None = None  # holds where nothing speaks against it
    proofs: dict[str, Example] = field(default_factory=dict)  # by answer, the first value that allows no other
    guesses: dict[str, Example] = field(default_factory=dict)  # by answer, the first ambiguous value read that way
    needs_proof: bool = False  # custom alone cannot justify the guesses


@dataclass(frozen=True)
class EvidenceRecorder:
    """A batch of values to parse, with the evidence to which the parser adds what they show."""

    evidence: FormatEvidence
    values: pa.Array
    lines: Integers

    def proves(self, answer: str, rows: Mask) -> None:
        """Record that the values in `rows`, if there are any, can be read only by this answer."""
        if answer not in self.evidence.proofs and rows.any():
            self.evidence.proofs[answer] = self._first(rows)

    def guess(self, rows: Mask, default: str, needs_proof: bool = True) -> str:
        """Choose the answer for the ambiguous values in `rows`, and record that it was a guess."""
        evidence = self.evidence
        answer = evidence.settled or next(iter(evidence.proofs), default)
        if rows.any():
            evidence.guesses.setdefault(answer, self._first(rows))
            evidence.needs_proof |= needs_proof
        return answer

    def _first(self, rows: Mask) -> Example:
        row = int(rows.argmax())
        return Example(int(self.lines[row]), self.values[row].as_py())


def resolve_ambiguity(
    table: str,
    file: str,
    column: str,
    own: Mapping[str, FormatEvidence],
    others: Sequence[Mapping[str, FormatEvidence]],
) -> str:
    """The decimal mark or date order of one column of a file, or else an `AmbiguousValueError`.

    The column's own values count first, then that column in the `others` files, and then other columns.
    """
    evidence = own[column]
    same_column = [[evidence], [by_column[column] for by_column in others if column in by_column]]
    proofs = _nearest_proofs(evidence.setting, same_column)
    if not proofs:
        proofs = _nearest_proofs(
            evidence.setting, [own.values(), (one for by_column in others for one in by_column.values())]
        )
        if not evidence.needs_proof:  # custom holds unless another column speaks against it
            proofs = evidence.guesses | proofs
    if len(proofs) == 1:
        return next(iter(proofs))
    doubt = next(iter(evidence.guesses.values()))
    shown = " and ".join(f'"{proof.value}"' for proof in proofs.values())
    why = f"the input has both {shown}" if proofs else "nothing in the input settles it"
    raise AmbiguousValueError(
        f'{file}, line {doubt.line}: "{doubt.value}" in column "{evidence.header}" can be read in two ways, and {why}. '
        f"Set input.{table}.{evidence.setting} to {_CHOICES[evidence.setting]}."
    )


def _nearest_proofs(setting: str, groups: Iterable[Iterable[FormatEvidence]]) -> dict[str, Example]:
    """The proofs about a setting in the first of the groups that has any."""
    for group in groups:
        if proofs := {key: proof for one in group if one.setting == setting for key, proof in one.proofs.items()}:
            return proofs
    return {}
