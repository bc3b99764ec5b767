"""Find ids that stand for many people, such as "guest" or "0": placeholders, and doubtful ids to warn of."""

from collections.abc import Iterator, Mapping

import pyarrow as pa

from sojourn.ingest.id_counts import MAX_PARTNERS, POSSIBLE_PLACEHOLDERS, IdCounts
from sojourn.ingest.plan import Plan
from sojourn.schemas.events import LOGIN
from sojourn.schemas.run import Conventions

ROLES = {"customer": "customer", LOGIN: "login"}  # the columns of people's ids, and what a user calls each

_WORDS = ("anonymous", "anon", "guest", "unknown", "unset", "not_set", "nil", "(null)", "(none)", "(unknown)", "false")
_USUAL = (
    *(case(word) for word in _WORDS for case in (str.lower, str.upper, str.title)),
    *("00000000-0000-0000-0000-000000000000", "{00000000-0000-0000-0000-000000000000}", "0" * 32, "[object Object]"),
)
_FEW_ROWS = 10
_FEW_PARTNERS = 3


def placeholder_ids(plan: Plan, name: str, conventions: Conventions) -> pa.Array:
    """The ids that stand for nobody in the column `name`, which is that of customers or of logins."""
    assumed = list(_USUAL)
    if name == LOGIN:
        assumed += ["NA", "na"]
    assumed += conventions.placeholders.get(ROLES[name], ())
    real = set(plan.source.real_ids or ())
    stated = plan.source.placeholders or []
    return pa.array([one for one in assumed if one not in real] + stated, pa.string())


def detect_placeholders(plan: Plan, counts: Mapping[str, IdCounts]) -> dict[str, list[str]]:
    """By role, those of the `POSSIBLE_PLACEHOLDERS` that do not behave like one person's id."""
    found = {}
    for role, is_placeholder in (("customer", _is_placeholder_customer), ("login", _is_placeholder_login)):
        if role in counts and (ids := [one for one in _candidates(plan, counts[role]) if is_placeholder(one, counts)]):
            found[role] = ids
    return found


def shared_id_warnings(plan: Plan, counts: Mapping[str, IdCounts], rows: int) -> Iterator[str]:
    """Warnings about ids that were taken for one person's, though they have far more rows or partners than others."""
    key = f"input.{plan.name}"
    remedy = f"If it stands for many people, add it to {key}.placeholders; if for one, to {key}.real_ids."
    for role, id_counts in counts.items():
        doubtful = [one for one in id_counts.rows if one not in (plan.source.real_ids or ())]
        if not doubtful:
            continue
        most_partnered = max(doubtful, key=id_counts.partners_of)
        busiest = max(doubtful, key=id_counts.rows.__getitem__)
        most_rows = id_counts.rows[busiest]
        usual_rows, _ = id_counts.sample_quantile(busiest)
        if _has_too_many_partners(most_partnered, id_counts):
            count = id_counts.partners_of(most_partnered)
            number = f"{count} or more" if count == MAX_PARTNERS else str(count)
            partners = "devices" if role == "login" else "logins"
            yield f'The {role} "{most_partnered}" has {number} {partners}, far more than others have. {remedy}'
        elif role == "customer" and most_rows == rows and rows >= _FEW_ROWS and plan.table.events:
            yield f'All {rows:,} rows have the customer "{busiest}". Check that {key}.columns.customer names an id.'
        elif usual_rows and most_rows >= max(_FEW_ROWS, rows / 100) and most_rows > 4 * usual_rows:
            share = f"{most_rows / rows:.0%} of the rows of {plan.name}"
            yield f'The {role} "{busiest}" has {share}, far more than others have. {remedy}'


def _has_too_many_partners(name: str, id_counts: IdCounts) -> bool:
    """The bar is lower for an id that looks like a placeholder."""
    _, usual = id_counts.sample_quantile(name)
    limit = max(usual, 1) if name in POSSIBLE_PLACEHOLDERS else max(4 * usual, 2)
    return id_counts.partners_of(name) > limit


def _candidates(plan: Plan, id_counts: IdCounts) -> list[str]:
    return [one for one in POSSIBLE_PLACEHOLDERS if one in id_counts.rows and one not in (plan.source.real_ids or ())]


def _is_placeholder_customer(name: str, counts: Mapping[str, IdCounts]) -> bool:
    """Whether a customer id has too many rows, or too many logins, to be one device's."""
    customers = counts["customer"]
    usual_rows, usual_logins = customers.sample_quantile(name)
    row_limit = usual_rows if name.isalpha() else 2 * usual_rows
    too_many_rows = usual_rows > 0 and customers.rows[name] > row_limit
    return too_many_rows or customers.partners_of(name) >= max(_FEW_PARTNERS, usual_logins + 1)


def _is_placeholder_login(name: str, counts: Mapping[str, IdCounts]) -> bool:
    """Whether a login is on too many devices, or mostly on devices that have another login too."""
    devices = counts["login"].partners.get(name, [])
    _, usual_devices = counts["login"].sample_quantile(name, 0.95)
    with_other_login = sum(counts["customer"].partners_of(device) > 1 for device in devices)
    return len(devices) >= max(_FEW_PARTNERS, usual_devices + 1) or with_other_login > len(devices) / 2
