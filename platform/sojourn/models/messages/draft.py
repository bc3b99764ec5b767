"""Draft a job for the messages model from the columns of the user's files."""

import re
from collections.abc import Sequence

from sojourn.schemas.drafts import BLANK, Preview, Profile, identifier, line, source_lines, squeezed
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import guess_column
from sojourn.schemas.messages import DEFAULT_PATH

_MESSAGE = (
    "message",
    "message_id",
    "campaign",
    "campaign_id",
    "coupon",
    "coupon_id",
    "email_id",
    "template",
    "variant",
)
_FUNNEL = ("open|read|seen", "click|visit", "cart|basket", "purchas|bought|buy|order|conver|book|redeem")
_FLAG_VALUES = {"0", "1", "true", "false", "yes", "no", "y", "n", "t", "f"}
_FEW_LEVELS, _MAX_HISTORY = 12, 6


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Customers' quantities become the history, and their flags and categories covariates."""
    tables = _tables(previews)
    sends, customers, messages = (tables[name] for name in ("sends", "customers", "messages"))
    time = sends.find("sent_at", "sent", "send_time", "sent_time", "send_date") or guess_column(sends, "time")
    columns = {
        "customers": {"customer": _customer(customers)},
        "sends": {"customer": _customer(sends), "message": _message(sends), "time": time},
        "messages": {"message": _message(messages)},
    }
    flags = [header for header, profile in sends.columns.items() if _is_flag(profile)]
    stages = list(dict.fromkeys(header for words in _FUNNEL for header in flags if re.search(words, squeezed(header))))
    columns["sends"] |= {identifier(header): header for header in stages}

    def spare(table: str) -> dict[str, Profile]:
        found = {
            header: profile
            for header, profile in tables[table].columns.items()
            if header not in columns[table].values() and _is_usable(header, profile, table)
        }
        columns[table] |= {identifier(header): header for header in found}
        return {identifier(header): profile for header, profile in found.items()}

    traits = spare("customers")
    history = [name for name, profile in traits.items() if profile.kind == "number" and not _is_flag(profile)][
        :_MAX_HISTORY
    ]
    parts = spare("messages")
    components = " + ".join(_term(*item) for item in parts.items())
    effects = sum(len(profile.values) - 1 if profile.kind == "text" else 1 for profile in parts.values())
    too_few = effects and len(next(iter(messages.columns.values())).cells) <= effects + 1
    covariates = " + ".join(_term(name, profile) for name, profile in traits.items() if name not in history)
    return [
        *(text for table, names in columns.items() for text in source_lines(table, tables[table], names)),
        *["", "[spec]"],
        line("stages", list(map(identifier, stages)) if len(stages) > 1 else [BLANK], "flags of the sends, in order"),
        line("components", components or "1", "columns of the messages; drop any that follow from the others"),
        *([line("message_residuals", False, "so few messages cannot tell them from components")] if too_few else []),
        line("covariates", covariates or "1", "columns of any table, known before the send"),
        f"segments = {DEFAULT_PATH if history else 1}  # a number, or the sizes to choose from",
        *["", "[spec.history]  # what customers are segmented on: normal, lognormal, poisson or com_poisson"],
        *(line(name, _family(name, traits[name])) for name in history),
        *["", "[holdout]", "fraction = 0.2"],
    ]


def _tables(previews: Sequence[Preview]) -> dict[str, Preview]:
    if len(previews) != 3:
        raise InputError(
            f"The messages model reads three tables, and the files look like {len(previews)}. "
            "Give the customers, the sends and the messages."
        )
    sends = max(previews, key=lambda one: sum(map(bool, [_customer(one), _message(one), guess_column(one, "time")])))
    others = [preview for preview in previews if preview is not sends]
    messages, customers = sorted(others, key=lambda one: bool(_customer(one)) - bool(_message(one)))
    return {"customers": customers, "sends": sends, "messages": messages}


def _customer(preview: Preview) -> str | None:
    return guess_column(preview, "customer") or preview.find("recipient", "recipient_id", "subscriber_id", "contact_id")


def _message(preview: Preview) -> str | None:
    return preview.find(*_MESSAGE)


def _is_flag(profile: Profile) -> bool:
    return bool(profile.values) and {value.casefold().removesuffix(".0") for value in profile.values} <= _FLAG_VALUES


def _is_usable(header: str, profile: Profile, table: str) -> bool:
    if len(profile.values) < 2 or re.search(r"(?i)(^|[\W_])id$", header):
        return False
    if profile.kind == "text":  # a text that differs in every message, such as its subject, is no component
        return len(profile.values) <= (4 if table == "messages" else _FEW_LEVELS)
    return profile.kind in ("number", "flag")


def _term(name: str, profile: Profile) -> str:
    return f"C({name})" if profile.kind == "text" else name


def _family(name: str, profile: Profile) -> str:
    whole = all(value.isdigit() for value in profile.values)
    if whole and re.search(r"(?i)count|orders|purchases|visits|frequency|^n_|^num", name):
        return "com_poisson"
    return "lognormal" if not whole and (profile.least or 0) > 0 else "normal"
