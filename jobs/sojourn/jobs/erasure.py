"""Remove customers from a run or a registry. Each step can be repeated, so running it again finishes an erasure."""

import io
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from markupsafe import escape
from upath import UPath

from sojourn.ingest.audit import SET_ASIDE
from sojourn.schemas.errors import InputError, quoted
from sojourn.store.files import locate, read_json, remove, write_bytes, write_json, writing
from sojourn.store.folder import LOG, RunFolder
from sojourn.store.recovery import NIGHT
from sojourn.store.redaction import ERASED, Redactor
from sojourn.store.registry import INDEX, Registry


@dataclass
class Erasure:
    """What `sojourn.erase` did.

    Attributes:
        asked: The ids that were given.
        found: Those of them that some table had.
        rows: How many rows were removed from each table, over all runs.
        runs: How many run folders were gone through.
        caches: The caches and checkpoints that were dropped.
        texts: The files in whose messages an id was blotted out.
    """

    asked: frozenset[str]
    found: set[str] = field(default_factory=set)
    rows: Counter[str] = field(default_factory=Counter)
    runs: int = 0
    caches: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        tables = ", ".join(f"{count:,} from {name}" for name, count in sorted(self.rows.items()))
        lines = [
            f"Found {len(self.found):,} of {len(self.asked):,} customers in {self.runs} run{'s' * (self.runs != 1)}.",
            f"Rows removed: {tables or 'none'}.",
            f"Caches and checkpoints dropped: {', '.join(self.caches) or 'none'}.",
            *([f"Ids blotted out in: {', '.join(sorted(set(self.texts)))}."] if self.texts else []),
            *([f"In no table: {quoted(sorted(absent), 5)}."] if (absent := self.asked - self.found) else []),
            "Estimates and counts stay as they were. Remove these customers from your input too, or the next run "
            "reads them again.",
        ]
        return "\n".join(lines)


def erase(folder: str | os.PathLike[str], customers: str | os.PathLike[str] | Iterable[object]) -> Erasure:
    """Remove customers' rows from every table of a run or a registry, and drop its caches and checkpoints.

    Args:
        folder: A run folder or a registry.
        customers: The ids, or a file with one to a line.

    Example:
        >>> sojourn.erase("registry", ["c17", "c42"]).rows
        Counter({'journeys': 5, 'customers': 2})
    """
    done, path = Erasure(_ids(customers)), locate(folder)
    mentions, registry = Redactor(done.asked), Registry(path)
    if path.parent.name == "runs" and Registry(path.parent.parent).exists():  # its caches are the registry's
        registry = Registry(path.parent.parent)
    if registry.exists():
        with registry.claimed() as index:
            _drop_caches(registry.work, done)
            runs = sorted(registry.runs.glob("*"), key=str) if path == registry.path else [path]
            for run in runs:
                _erase_run(run, mentions, done)
            for check in (check for night in index.nights for check in night.checks):
                done.texts += [INDEX] * (check.detail != (blotted := mentions.redact(check.detail)))
                check.detail = blotted
            registry.save(index)
            for name in (LOG, f"{INDEX}.damaged"):
                _blot_file(registry.path / name, mentions, done)
            _drop_partial_files(registry.path)
        return done
    run_folder = RunFolder(path)
    if run_folder.manifest() is None:
        raise InputError(f"{path} is neither a run folder nor a registry. Give the --out or the --registry of a job.")
    with run_folder.locked():
        _drop_caches(run_folder.work, done)
        _erase_run(path, mentions, done)
    return done


def _ids(customers: str | os.PathLike[str] | Iterable[object]) -> frozenset[str]:
    """Trimmed and normalised, as the reader does. A spreadsheet may have put quotes around them."""
    if isinstance(customers, str | os.PathLike):
        try:
            content = locate(customers).read_bytes()
            text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        except (FileNotFoundError, IsADirectoryError, PermissionError, UnicodeDecodeError) as error:
            problem = f"Cannot read the customers in {customers} ({type(error).__name__})."
            raise InputError(f"{problem} Give a UTF-8 file with one id to a line, or in Python a list.") from None
        lines = (line.strip() for line in text.splitlines())
        customers = [line[1:-1] if line[:1] == line[-1:] == '"' else line for line in lines]
    written = (str(int(one) if isinstance(one, float) and one.is_integer() else one).strip() for one in customers)
    if not (ids := frozenset(unicodedata.normalize("NFC", one) for one in written if one)):
        raise InputError("There is no customer to erase. Give one id to a line.")
    return ids


def _drop_caches(work: UPath, done: Erasure) -> None:
    for entry in sorted(work.glob("*"), key=str):
        if not entry.name.startswith("lock"):
            # A cache that has lost some files must not pass for whole, so the files that vouch for it go first.
            for mark in [*entry.glob("**/*.json"), *entry.glob("**/globals.npz")]:
                remove(mark)
            remove(entry)
            done.caches.append(entry.name)


def _drop_partial_files(folder: UPath) -> None:
    for leftover in [*folder.glob(".*.partial"), *folder.glob("*/.*.partial")]:
        remove(leftover)


def _erase_run(run: UPath, mentions: Redactor, done: Erasure) -> None:
    done.runs += 1
    _drop_partial_files(run)
    ids = pa.array(sorted(done.asked), pa.string())
    for part in sorted(run.glob("*.parquet/*.parquet"), key=str):
        with part.open("rb") as file:
            stored = pq.ParquetFile(file)
            if "customer" not in stored.schema_arrow.names:
                continue
            customers = stored.read(["customer"])["customer"].cast(pa.string())
            theirs = pc.is_in(customers, ids)
            if not pc.any(theirs).as_py():
                continue
            kept = stored.read().filter(pc.invert(theirs))
        with writing(part) as file:
            pq.write_table(kept, file)
        done.found.update(customers.filter(theirs).unique().to_pylist())
        done.rows[part.parent.stem] += len(customers) - len(kept)
    _blot_warnings(run, mentions, done)
    _blot_set_aside(run / SET_ASIDE, mentions, done)
    _blot_file(run / LOG, mentions, done)


def _blot_warnings(run: UPath, mentions: Redactor, done: Erasure) -> None:
    """The report first, since its warnings are found by those of the summary."""
    if not (path := run / "summary.json").exists():
        return
    summary = read_json(path)
    blotted = [mentions.redact(warning) for warning in summary["warnings"]]
    if (report := run / "report.html").exists():
        page = before = report.read_text("utf-8")
        checks = read_json(run / NIGHT)["checks"] if (run / NIGHT).exists() else []
        for old in [*summary["warnings"], *(check["detail"] for check in checks)]:
            page = page.replace(escape(old), escape(mentions.redact(old)))
        if page != before:
            write_bytes(report, page.encode())
            done.texts.append(report.name)
    if blotted != summary["warnings"]:
        write_json(path, summary | {"warnings": blotted})
        done.texts.append(path.name)


def _blot_set_aside(path: UPath, mentions: Redactor, done: Erasure) -> None:
    """The detail of an unreadable row may quote the row."""
    if not path.exists():
        return
    rows = pd.read_csv(io.BytesIO(path.read_bytes()), dtype="str", keep_default_na=False)
    if (named := rows["detail"].map(mentions.might_contain_id).astype(bool)).any():
        rows.loc[named, "detail"] = ERASED
        write_bytes(path, rows.to_csv(index=False, lineterminator="\n").encode())
        done.texts.append(path.name)


def _blot_file(path: UPath, mentions: Redactor, done: Erasure) -> None:
    text = path.read_bytes().decode(errors="surrogateescape") if path.exists() else ""
    if (blotted := mentions.redact(text)) != text:
        write_bytes(path, blotted.encode(errors="surrogateescape"))
        done.texts.append(path.name)
