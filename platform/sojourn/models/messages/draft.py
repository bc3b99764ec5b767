"""Draft a job for the messages model from the columns of the user's files."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sojourn.modelling.design import LARGEST
from sojourn.models.messages.inputs.tables import MAX_COUNT
from sojourn.schemas.drafts import BLANK, Preview, Profile, identifier, line, source_lines, squeezed
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import guess_column
from sojourn.schemas.messages import DEFAULT_PATH
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import COLLINEAR

MESSAGE_HEADERS = [
    "message",
    "message_id",
    "campaign",
    "campaign_id",
    "coupon",
    "coupon_id",
    "email_id",
    "template",
    "variant",
]
SEND_TIME_HEADERS = ["sent_at", "sent", "send_time", "sent_time", "send_date"]
STAGE_PATTERNS = ["open|read|seen", "click|visit", "cart|basket", "purchas|bought|buy|order|conver|book|redeem"]
LONE_STAGE_PATTERN = "respon|success|outcome|accept|sign|subscribed|donat"  # for sends that have none of those
FLAG_VALUES = {"0", "1", "true", "false", "yes", "no", "y", "n", "t", "f"}
MAX_COMPONENT_LEVELS = 4  # a text that differs in every message, such as its subject, is no component
MAX_COVARIATE_LEVELS = 12
MAX_HISTORY_COLUMNS = 6


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Customers' quantities become the history, and their flags and categories covariates."""
    tables = _identify_tables(previews)
    customers, sends, messages = tables["customers"], tables["sends"], tables["messages"]
    time = sends.find(*SEND_TIME_HEADERS) or guess_column(sends, "time")
    headers = {  # table -> the job's name for a column -> its header
        "customers": {"customer": _customer(customers)},
        "sends": {"customer": _customer(sends), "message": _message(sends), "time": time},
        "messages": {"message": _message(messages)},
    }
    stages = _stage_headers(sends)
    headers["sends"] |= {identifier(header): header for header in stages}

    left_out: list[str] = []

    def add_usable_columns(table: str, max_levels: int) -> dict[str, Profile]:
        """Add the table's other usable columns to `headers`, and return their profiles."""
        others = {name: one for name, one in tables[table].columns.items() if name not in headers[table].values()}
        usable, faults = _usable_columns(others, max_levels, must_be_filled=table == "messages")
        left_out.extend(f"# Left out: {json.dumps(header)} of {table}, which {why}." for header, why in faults.items())
        headers[table] |= {identifier(header): header for header in usable}
        return {identifier(header): profile for header, profile in usable.items()}

    of_customers = add_usable_columns("customers", MAX_COVARIATE_LEVELS)
    of_messages = add_usable_columns("messages", MAX_COMPONENT_LEVELS)
    quantities = [name for name, profile in of_customers.items() if profile.kind == "number" and not _is_flag(profile)]
    history = quantities[:MAX_HISTORY_COLUMNS]
    covariates = {name: profile for name, profile in of_customers.items() if name not in history}
    stage_names = [identifier(header) for header in stages] or [BLANK]

    lines = [text for table, names in headers.items() for text in source_lines(table, tables[table], names)]
    lines += [
        "",
        "[spec]",
        line("stages", stage_names, "flags of the sends, in order"),
        line("components", _formula(of_messages), "columns of the messages; drop any that follow from the others"),
        *left_out,
    ]
    if len(stages) == 1:
        lines.append(line("engagement", "fitted", "the usual weight of 1 is meant for opens"))
    if _is_saturated(messages, of_messages):
        lines.append(line("message_residuals", False, "so few messages cannot tell them from components"))
    return [
        *lines,
        line("covariates", _formula(covariates), "columns of any table, known before the send"),
        f"segments = {DEFAULT_PATH if history else 1}  # a number, or the sizes to choose from",
        "",
        "[spec.history]  # what customers are segmented on: normal, lognormal, poisson or com_poisson",
        *(line(name, _family(name, of_customers[name])) for name in history),
        "",
        "[holdout]",
        "fraction = 0.2",
    ]


def _identify_tables(previews: Sequence[Preview]) -> dict[str, Preview]:
    """Which file is which table, by the keys that each has."""
    if len(previews) != 3:
        raise InputError(
            f"The messages model reads three tables, and the files look like {len(previews)}. "
            "Give the customers, the sends and the messages."
        )
    sends = max(previews, key=_count_send_keys)
    others = [preview for preview in previews if preview is not sends]
    messages, customers = sorted(others, key=lambda preview: bool(_customer(preview)) - bool(_message(preview)))
    return {"customers": customers, "sends": sends, "messages": messages}


def _count_send_keys(preview: Preview) -> int:
    keys = [_customer(preview), _message(preview), guess_column(preview, "time")]
    return sum(map(bool, keys))


def _stage_headers(sends: Preview) -> list[str]:
    """The flags that are named like stages of a funnel, in the usual order of those."""
    flags = [header for header, profile in sends.columns.items() if _is_flag(profile)]
    matches = [header for pattern in STAGE_PATTERNS for header in flags if re.search(pattern, squeezed(header))]
    return list(dict.fromkeys(matches)) or [one for one in flags if re.search(LONE_STAGE_PATTERN, squeezed(one))][:1]


def _is_saturated(messages: Preview, components: dict[str, Profile]) -> bool:
    """Whether the components and the intercept are as many as the messages, and so leave nothing for residuals."""
    terms = sum(len(profile.values) - 1 if profile.kind == "text" else 1 for profile in components.values())
    first_column = next(iter(messages.columns.values()))
    return terms > 0 and len(first_column.cells) <= terms + 1


def _customer(preview: Preview) -> str | None:
    return guess_column(preview, "customer") or preview.find("recipient", "recipient_id", "subscriber_id", "contact_id")


def _message(preview: Preview) -> str | None:
    return preview.find(*MESSAGE_HEADERS)


def _is_flag(profile: Profile) -> bool:
    return bool(profile.values) and {value.casefold().removesuffix(".0") for value in profile.values} <= FLAG_VALUES


def _usable_columns(
    columns: dict[str, Profile], max_levels: int, must_be_filled: bool
) -> tuple[dict[str, Profile], dict[str, str]]:
    """The columns that a fit would accept together, and the fault of each other one that looked usable."""
    usable: dict[str, Profile] = {}
    faults = {}
    for header, profile in columns.items():
        if not _is_usable(header, profile, max_levels):
            continue
        words = profile.words
        if words and len(profile.values) <= MAX_COVARIATE_LEVELS:  # a capped count, such as 0, 1, 2 and "3+"
            profile = replace(profile, kind="text")
        if words and profile.kind == "number":
            faults[header] = f"has {json.dumps(words[0])} among its numbers"
        elif any(abs(number or 0) > LARGEST for number in profile.numbers) and profile.kind == "number":
            faults[header] = "has a number that is too large to use"
        elif must_be_filled and None in profile.cells:
            faults[header] = "has empty cells"
        elif not _is_independent([*usable.values(), profile]):
            faults[header] = "follows from the columns before it"
        else:
            usable[header] = profile
    return usable, faults


def _is_independent(profiles: list[Profile]) -> bool:
    """Whether the terms of these columns and an intercept have full rank, in the rows that were seen."""
    terms = np.hstack([_terms(profile) for profile in profiles])
    spread = terms.std(axis=0)
    if not spread.all():
        return False
    standardised = (terms - terms.mean(axis=0)) / spread
    return bool(np.linalg.eigvalsh(standardised.T @ standardised / len(terms)).min(initial=1) > COLLINEAR)


def _terms(profile: Profile) -> Floats:
    """A column's terms with shape (rows, terms), and with gaps at the mean as in the fit."""
    if profile.kind == "number":
        terms = pd.DataFrame({"number": profile.numbers}, dtype=float)
    else:
        cells = pd.Series(np.array(profile.cells, object))
        terms = pd.get_dummies(cells, drop_first=True, dtype=float).mask(cells.isna(), axis=0)
    return terms.fillna(terms.mean()).to_numpy(float)


def _is_usable(header: str, profile: Profile, max_levels: int) -> bool:
    if len(profile.values) < 2 or profile.listed or re.search(r"(?i)(^|[\W_])id$", header):
        return False
    if profile.kind == "text":
        return len(profile.values) <= max_levels
    return profile.kind in ("number", "flag")


def _formula(columns: dict[str, Profile]) -> str:
    terms = [f"C({name})" if profile.kind == "text" else name for name, profile in columns.items()]
    return " + ".join(terms) or "1"


def _family(name: str, profile: Profile) -> str:
    numbers = [number for number in profile.numbers if number is not None]
    is_whole = all(value.isdigit() for value in profile.values)
    is_count = is_whole and all(number.is_integer() and 0 <= number <= MAX_COUNT for number in numbers)
    if is_count and re.search(r"(?i)count|orders|purchases|visits|frequency|^n_|^num", name):
        return "com_poisson"
    return "lognormal" if not is_whole and (profile.least or 0) > 0 else "normal"
