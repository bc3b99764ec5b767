"""Bring a registry's index into line with its run folders, which are the record that counts."""

import re

from pydantic import ValidationError
from upath import UPath

from sojourn.schemas.errors import quoted
from sojourn.schemas.registry import Check, Index, Night
from sojourn.store.folder import MANIFEST, RunFolder

NIGHT = "night.json"  # in a run folder of a registry: its entry in the index
_NAME = re.compile(r"\d{8}-\d{6}(-\d+)?")
_FAILED_CHECK = re.compile(r"<td[^>]*>\s*failed\s*</td>")


def run_names(runs: UPath) -> set[str]:
    """The names of the nights' folders that have a manifest."""
    return {path.parent.name for path in runs.glob(f"*/{MANIFEST}") if _NAME.fullmatch(path.parent.name)}


def is_finished(folder: UPath) -> bool:
    """Whether a folder holds a complete run."""
    manifest = RunFolder(folder).manifest()
    return manifest is not None and manifest.status == "complete"


def reconciled(stored: Index | None, runs: UPath) -> tuple[Index, list[str]]:
    """The index with every finished run and none that is gone, and what the user should know of the difference."""
    index = (stored or Index()).model_copy(deep=True)
    present = run_names(runs)
    notes = []
    for night in index.nights:
        if night.fitted != (night.name in present):
            night.fitted = is_finished(runs / night.name)
    if index.running and (runs / index.running / NIGHT).exists():  # the index is a copy from during that night
        index.running = None
    unlisted = sorted(present - {index.running, *(night.name for night in index.nights)})
    if found := [_night_of(runs / name) for name in unlisted if is_finished(runs / name)]:
        index.nights = sorted([*index.nights, *found], key=lambda night: (night.began, len(night.name), night.name))
        notes.append(f"Finished runs that the index lacked are listed again: {quoted(one.name for one in found)}.")

    usable = [night for night in index.nights if night.fitted and (night.promoted or night.chosen_at)]
    chosen = max(usable, key=lambda night: night.chosen_at or night.began.timestamp(), default=None)
    is_gone = not any(night.name == index.latest and night.fitted for night in index.nights)
    if chosen and chosen.name != index.latest and (is_gone or (chosen in found and chosen.chosen_at)):
        index.latest = chosen.name
        notes.append(f"The latest run is now {chosen.name}. `sojourn runs rollback` changes that.")
    elif is_gone:
        index.latest = None
    return index, notes


def _night_of(folder: UPath) -> Night:
    """The index entry of a finished run, from its own folder."""
    try:
        night = Night.model_validate_json((folder / NIGHT).read_bytes())
        return night.model_copy(update={"name": folder.name, "fitted": True})
    except (FileNotFoundError, ValidationError):
        pass
    # The first release kept no such file, and told of the gate only in the report.
    report = folder / "report.html"
    passed = report.exists() and not _FAILED_CHECK.search(report.read_text("utf-8"))
    check = Check(name="gate", passed=passed, detail="" if passed else "Its report shows a failed check.")
    return Night(name=folder.name, data="", fitted=True, promoted=passed, checks=[check])
