"""Small campaigns whose assignment is known. Each has the messages "plain" and "voucher", unless it says otherwise."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sojourn.engine.in_process import shards_of
from sojourn.models.messages.encoding.encoding import fix_encoding
from sojourn.models.messages.evaluate.targeting.verdicts import judge_assignment
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.schemas.messages import MessagesJob

START = pd.Timestamp("2026-03-02 09:00", tz="UTC")
SPEC = {"stages": ["bought"], "components": "voucher", "history": {"spend": "normal"}, "segments": 1}
NO_SEND = -1


def customers_of(rng, count):
    """A long-tailed number, a plain one, a rare flag, a category with a rare level, and a trait that no job reads."""
    return pd.DataFrame(
        {
            "customer": [f"c{number}" for number in range(count)],
            "spend": np.exp(rng.normal(4, 1.5, count)),
            "age": rng.integers(18, 80, count).astype(float),
            "vip": (np.arange(count) % 50 == 0).astype(float),
            "region": rng.choice(["north", "south", "east", "isles"], count, p=[0.5, 0.3, 0.18, 0.02]),
            "keenness": rng.normal(size=count),
        }
    )


def tables_of(rng, customers, days, choose, effect=1.0, vouchers=(0, 1)):
    """`choose(day, purchases so far)` gives each customer's message as a position in `vouchers`, or `NO_SEND`."""
    names = np.array(["plain", "voucher"] if len(vouchers) == 2 else [f"m{k}" for k in range(len(vouchers))])
    purchases, parts = np.zeros(len(customers)), []
    for day in range(days):
        message = np.broadcast_to(choose(day, purchases), len(customers)).astype(int)
        log_odds = customers["keenness"] - 1 + effect * np.array(vouchers)[message]
        bought = (rng.random(len(customers)) < expit(log_odds)) & (message != NO_SEND)
        purchases = purchases + bought.to_numpy()
        sends = {"message": names[message], "time": START + pd.Timedelta(days=day), "bought": bought}
        parts.append(customers[["customer"]].assign(**sends)[message != NO_SEND])
    messages = pd.DataFrame({"message": names, "voucher": np.array(vouchers, float)})
    return {"customers": customers, "sends": pd.concat(parts, ignore_index=True), "messages": messages}


def judge(tables, shards=1, **spec):
    """The verdicts on some tables, without a fit."""
    job = MessagesJob.model_validate({"model": "messages", "spec": SPEC | spec})
    whole = Campaign.of(job.spec, tables)
    parts = shards_of([whole.subset(np.arange(len(whole.customers)) % shards == k) for k in range(shards)])
    encoding, _ = fix_encoding(job.spec, {name: dict.fromkeys(rows, "auto") for name, rows in tables.items()}, parts)
    return judge_assignment(job, encoding, parts)


def afresh(rng, customers):
    return tables_of(rng, customers, 5, lambda *_: rng.integers(NO_SEND, 2, len(customers)))


def kept_arms(rng, customers):
    arm = rng.random(len(customers)) < 0.5
    return tables_of(rng, customers, 8, lambda *_: arm)


def rare_kept_arm_between_newsletters(rng, customers):
    arm = rng.permutation(len(customers)) < 0.05 * len(customers)
    return tables_of(rng, customers, 8, lambda day, _: arm if day % 2 else 2, vouchers=(0, 1, 0))


def rotating_messages(rng, customers):
    def choose(day, _):
        return np.where(rng.random(len(customers)) < 0.5, day + rng.integers(4, size=len(customers)), NO_SEND)

    return tables_of(rng, customers, 9, choose, vouchers=(0, 1, 0) * 4)


def one_message_a_day(rng, customers):
    return tables_of(rng, customers, 6, lambda day, _: np.where(rng.random(len(customers)) < 0.6, day % 2, NO_SEND))


RANDOMISED = [afresh, kept_arms, rare_kept_arm_between_newsletters, rotating_messages, one_message_a_day]


def _favouring(rng, is_favoured, strength):
    """A voucher with probability (1 ± strength) / 2."""
    return rng.random(len(is_favoured)) < 0.5 + strength * (np.asarray(is_favoured) - 0.5)


def to_big_spenders(rng, customers, strength):
    is_big = customers["spend"] > customers["spend"].median()
    return tables_of(rng, customers, 4, lambda *_: _favouring(rng, is_big, strength))


def to_big_spenders_on_other_days(rng, customers, strength):
    is_big = customers["spend"] > customers["spend"].median()

    def choose(day, _):
        return np.where(_favouring(rng, is_big == day % 2, strength), day % 2, NO_SEND)

    return tables_of(rng, customers, 8, choose)


def to_middling_spenders(rng, customers, strength):
    is_middling = customers["spend"].rank(pct=True).between(0.25, 0.75)
    return tables_of(rng, customers, 4, lambda *_: _favouring(rng, is_middling, strength))


def to_each_half_in_turn(rng, customers, strength):
    is_big = customers["spend"] > customers["spend"].median()
    return tables_of(rng, customers, 4, lambda day, _: _favouring(rng, is_big == day % 2, strength))


def to_earlier_buyers(rng, customers, strength):
    return tables_of(rng, customers, 4, lambda _, purchases: _favouring(rng, purchases > 0, strength))


TARGETED = [to_big_spenders, to_big_spenders_on_other_days, to_middling_spenders, to_each_half_in_turn]
TARGETED += [to_earlier_buyers]
