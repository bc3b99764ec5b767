"""Read a text file as blocks of whole lines in UTF-8, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import LONGEST_LINE, Fault, excerpt
from sojourn.ingest.values.arrays import Integers, mask
from sojourn.schemas.errors import InputError

BLOCK_BYTES = 2 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has its accented letters among plain ones; Cyrillic, Greek and Asian text has runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_UNDECODED = "\U0010fffd"  # a private character, which stands for bytes that have no meaning
codecs.register_error("sojourn", lambda error: (_UNDECODED, getattr(error, "end", 0)))


@dataclass(frozen=True)
class Block:
    """Lines that each end in a line feed. One that could not be decoded is left empty, and has a fault."""

    text: bytes
    first_line: int
    encoding: str = "utf-8"
    unfinished: bool = False  # the file ends with this block, in the middle of a line
    faults: list[Fault] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)

    @cached_property
    def starts(self) -> Integers:
        """Where each line begins; the last entry is the end."""
        return np.append(0, np.flatnonzero(np.frombuffer(self.text, np.uint8) == ord("\n")) + 1)

    @cached_property
    def lines(self) -> pa.Array:
        """The lines with their line feeds, sharing the block's memory."""
        offsets = pa.py_buffer(self.starts.astype(np.int32))
        return pa.StringArray.from_buffers(len(self.starts) - 1, offsets, pa.py_buffer(self.text))

    def line(self, position: int) -> bytes:
        """The line at this position in the block, with its line feed."""
        return self.text[self.starts[position] : self.starts[position + 1]]

    def fault(self, position: int, reason: str, problem: str) -> Fault:
        """The fault of the line at this position, which quotes the start of it."""
        if self.unfinished and position == len(self.lines) - 1:
            reason, problem = "cut_off", "the file ends in the middle of this row"
        return Fault(self.first_line + position, reason, f"{problem}: {excerpt(self.line(position))}")


def blocks(stream: IO[bytes], name: str, table: str, stated: str | None) -> Iterator[Block]:
    """The file `name` in blocks of about `BLOCK_BYTES`. A byte-order mark overrides the job's `stated` encoding."""
    data = stream.read(max(BLOCK_BYTES, 1024))
    encoding = _marked_encoding(data) or stated
    if not encoding and data.count(b"\0", 0, 1024) > 1 and re.search(rb"[\x01-\x08]", data[:1024]):
        raise InputError(f"{name} is not text, Parquet or an xlsx workbook. Export it as one of those.")
    decoder = codecs.getincrementaldecoder(encoding)("sojourn") if encoding not in (None, "utf-8") else None
    partial_line = b""
    line = 1
    while True:
        following = stream.read(BLOCK_BYTES)
        if decoder:
            data = decoder.decode(data, final=not following).encode(errors="replace")
        text, partial_line = _whole_lines(partial_line + data, is_last=not following)
        if text:
            unfinished = not text.endswith(b"\n")
            if unfinished:
                text += b"\n"
            block = _as_valid_utf8(Block(text, line, encoding or "utf-8", unfinished), table, encoding)
            lengths = np.diff(block.starts)
            if lengths.max() > LONGEST_LINE:
                raise _too_long(name, line + int(lengths.argmax()))
            line += len(lengths)
            yield block
        if len(partial_line) > LONGEST_LINE:
            raise _too_long(name, line)
        if not following:
            return
        data = following


def _whole_lines(text: bytes, is_last: bool) -> tuple[bytes, bytes]:
    """The text's whole lines, each ending in a line feed, and the rest, which the next read will finish."""
    if is_last:
        lines, rest = text.rstrip(b"\x1a"), b""  # DOS ends a file with that byte
    else:
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        lines, rest = text[:end], text[end:]
    if b"\r" in lines:
        lines = lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return lines, rest


def _too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line} is longer than {LONGEST_LINE // 2**20} MiB, which is the limit. Write one row to a line."
    )


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that the zero bytes of UTF-16 do."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_valid_utf8(block: Block, table: str, encoding: str | None) -> Block:
    """The block as valid UTF-8. Each line is judged alone, so neither its place nor the file's size matters."""
    if block.text.isascii():
        return block
    # Files that were joined end to end have a byte-order mark at each seam.
    text = block.text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    block = Block(text, block.first_line, block.encoding, block.unfinished)
    if _UNDECODED not in text.decode(errors="sojourn"):
        return block
    lines = text.split(b"\n")
    faults = []
    notes: dict[str, str] = {}
    remedy = f"set input.{table}.encoding"
    for position in np.flatnonzero(~mask(pc.string_is_ascii(block.lines))).tolist():
        line = lines[position]
        if _UNDECODED not in line.decode(errors="sojourn"):
            continue
        partly_utf8 = not line.decode(errors="ignore").isascii()
        if encoding or partly_utf8 or _NOT_WESTERN.search(line):
            faults.append(block.fault(position, "bad_encoding", f"this is not {block.encoding} text ({remedy})"))
            lines[position] = b""
        else:
            lines[position] = line.decode("cp1252").encode()
            notes["encoding"] = notes.get("encoding") or (
                f"line {block.first_line + position} is not UTF-8 and was read as Windows-1252: "
                f"{excerpt(lines[position])}. If that looks wrong, {remedy}."
            )
    return Block(b"\n".join(lines), block.first_line, block.encoding, block.unfinished, faults, notes)
