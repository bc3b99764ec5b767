"""Read a job file into a checked job, with messages that name the faulty key."""

import codecs
import copy
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.job import Job

JobT = TypeVar("JobT", bound=Job)

_WINDOWS_PATH = re.compile(r"""\bpath\s*=\s*(?:"[^"\n]*"|'[^'\n]*'|\[[^\]]*\])""")


def read_keys(path: Path) -> dict[str, Any]:
    """The keys of a TOML file."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such job file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read this job file: {error.strerror}.") from None
    try:
        text = re.sub(r"\r\n?", "\n", _decoded(content))
        return tomllib.loads(_WINDOWS_PATH.sub(_with_slashes, text))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.{_hint(content)}") from None


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def _with_slashes(line: re.Match[str]) -> str:
    """TOML would take the backslash of "logs\\new.csv" for an escape, and find a line break in the name."""
    return re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", line[0])


def _hint(content: bytes) -> str:
    if "“".encode() in content or "”".encode() in content:
        return ' Replace curly quotes with straight ones (").'
    return " Put text that holds a backslash in 'single quotes'." if b"\\" in content else ""


def parse_setting(setting: str) -> tuple[str, object]:
    """Split `KEY=VALUE`. The value is TOML; anything else is taken as text, which spares a level of quotes."""
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f'--set takes KEY=VALUE, such as fit.chains=2, not "{without_credentials(setting)}".')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def override(keys: Mapping[str, object], settings: Mapping[str, object]) -> dict[str, Any]:
    """A copy of `keys` with each dotted key of `settings` replaced."""
    result: dict[str, Any] = copy.deepcopy(dict(keys))
    for dotted, value in settings.items():
        *sections, last = dotted.split(".")
        table = result
        for section in sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(f'Cannot set {dotted}: "{section}" is a value, not a table. Set "{section}" itself.')
        table[last] = value
    return result


def validate(job_type: type[JobT], keys: Mapping[str, object], name: str) -> JobT:
    """The job that `keys` describe; `name` is what messages call the file."""
    try:
        return job_type.model_validate(keys)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, so it is the one to mention.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{name}: {_explain(job_type, first)}") from None


def _explain(job_type: type[Job], fault: ErrorDetails) -> str:
    place = [part for part in fault["loc"] if isinstance(part, str)]
    key = ".".join(place)
    if fault["type"] == "extra_forbidden":
        return f'unknown key "{key}". {suggest(place[-1], _keys_under(job_type, place[:-1]))}'
    if fault["type"] == "missing":
        return f'the key "{key}" is missing. Add it.'
    remedy = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(fault["input"], dict) or "storage_options" in place:
        return f"{key}: {remedy}." if key else f"{remedy}."
    return f"{key} is {without_credentials(repr(fault['input']))}; {remedy}."


def _keys_under(section: Any, place: list[str]) -> list[str]:
    """The keys that the job's section at `place` allows."""
    for part in place:
        is_section = isinstance(section, type) and issubclass(section, BaseModel)
        section = section.model_fields[part].annotation if is_section else typing.get_args(section)[-1]
        if type(None) in typing.get_args(section) or typing.get_origin(section) is list:
            section = typing.get_args(section)[0]
    return list(section.model_fields)
