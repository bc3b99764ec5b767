"""Conventions that a single value may leave open: is 03/04/2026 in March, and is 1,234 more than 2?

A reader guesses, and notes its guesses beside the values that prove a convention. Once all files are read, `settle`
weighs the proofs, and a file that guessed wrong is read again.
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
    line: int
    value: str


@dataclass
class FormatEvidence:
    """What one column of one file shows about one setting."""

    setting: str
    header: str
    stated: str | None = None  # by the job: a value that disagrees is unreadable
    settled: str | None = None  # by an earlier reading
    customary: str | None = None  # holds where nothing speaks against it
    proofs: dict[str, Example] = field(default_factory=dict)
    guesses: dict[str, Example] = field(default_factory=dict)
    needs_proof: bool = False


@dataclass(frozen=True)
class EvidenceRecorder:
    """Notes on a question what a batch of values shows."""

    evidence: FormatEvidence
    values: pa.Array
    lines: Integers

    def proves(self, answer: str, rows: Mask) -> None:
        if answer not in self.evidence.proofs and rows.any():
            self.evidence.proofs[answer] = self._first(rows)

    def guess(self, rows: Mask, default: str, needs_proof: bool = True) -> str:
        """The answer to use for these rows, which could be read either way."""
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
    """The answer for one column of a file. Its own values speak first, then other files', then other columns'."""
    evidence = own[column]
    same_column = [[evidence], [asked[column] for asked in others if column in asked]]
    proofs = _nearest_proofs(evidence.setting, same_column)
    if not proofs:
        proofs = _nearest_proofs(evidence.setting, [own.values(), (one for asked in others for one in asked.values())])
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


def _nearest_proofs(setting: str, circles: Iterable[Iterable[FormatEvidence]]) -> dict[str, Example]:
    for circle in circles:
        if proofs := {key: proof for one in circle if one.setting == setting for key, proof in one.proofs.items()}:
            return proofs
    return {}
