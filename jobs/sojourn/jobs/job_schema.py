"""Every job key, from the schemas: as JSON Schema for editors, and as the manual's page."""

import json
from collections.abc import Iterator
from datetime import timedelta

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema

from sojourn.models import NAMES, get_model, model_names
from sojourn.schemas.job import Duration

_INTRODUCTION = """\
# Job keys

`sojourn schema --markdown` writes this page. `sojourn schema` prints the same as JSON Schema: save it, and begin a job
file with `#:schema ./job.schema.json` to have an editor complete the keys.

A job file is TOML. Paths are relative to it, and `--set KEY=VALUE` overrides a key. An unknown key is an error. A
length of time is written like `"45s"`, `"30m"`, `"12h"` or `"7d"`. A formula is written like `"log(price) + C(brand)"`.
It may use `:` and `*` for interactions, arithmetic inside `I()`, `C(x, contr.treatment("base"))`, and `abs`, `exp`,
`log`, `log1p`, `log2`, `log10` and `sqrt`; it runs no other code. `s(x)` is a spline, in the demand model.
"""
Keys = dict[str, tuple[str, str]]  # dotted name -> (default, meaning)


class _AsWritten(GenerateJsonSchema):
    def encode_default(self, dft: object) -> object:
        return TypeAdapter(Duration).dump_python(dft) if isinstance(dft, timedelta) else super().encode_default(dft)


def json_schema() -> JsonSchemaValue:
    """The JSON Schema of the jobs of every installed model."""
    types = {name: get_model(name).job_type for name in model_names()}
    places, schema = models_json_schema(
        [(one, "validation") for one in types.values()], title="A Sojourn job", schema_generator=_AsWritten
    )
    cases = [
        {"if": {"properties": {"model": {"const": name}}, "required": ["model"]}, "then": places[one, "validation"]}
        for name, one in types.items()
    ]
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "type": "object", "required": ["model"]}
    return head | {"properties": {"model": {"enum": list(types)}}, "allOf": cases} | schema


def markdown() -> str:
    """The manual's page of job keys, for the built-in models."""
    keys: dict[str, Keys] = {}
    for name in NAMES:
        schema = get_model(name).job_type.model_json_schema(schema_generator=_AsWritten)
        keys[name] = dict(_keys(schema, schema["$defs"], ""))
    common = {key: told for key, told in keys[NAMES[0]].items() if all(own.get(key) == told for own in keys.values())}
    parts = {"Every model": common} | {
        f"`{name}`": {key: told for key, told in own.items() if key not in common} for name, own in keys.items()
    }
    lines = [_INTRODUCTION]
    for title, own in parts.items():
        rows = [f"| `{key}` | {default} | {meaning} |" for key, (default, meaning) in own.items()]
        lines += [f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""]
    return "\n".join(lines)


def _keys(section: JsonSchemaValue, definitions: JsonSchemaValue, prefix: str) -> Iterator[tuple[str, tuple[str, str]]]:
    for name, field in section["properties"].items():
        form = field.get("anyOf", [field])[0]
        inner = {"": form, ".<table>": form.get("additionalProperties"), "[]": form.get("items")}
        nested = [(mark, one["$ref"]) for mark, one in inner.items() if isinstance(one, dict) and "$ref" in one]
        if nested:
            yield from _keys(
                definitions[nested[0][1].rpartition("/")[2]], definitions, f"{prefix}{name}{nested[0][0]}."
            )
            continue
        default = f"`{json.dumps(field['default'])}`" if field.get("default") not in (None, [], {}) else ""
        meaning = " ".join(field.get("description", "").split()).replace("|", r"\|")
        meaning += f" One of {', '.join(f'`{one}`' for one in form['enum'])}." if "enum" in form else ""
        yield prefix + name, ("required" if name in section.get("required", ()) else default, meaning)
