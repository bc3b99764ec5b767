"""Duplicates, sessions and journeys, in Spark, with one shuffle of the events."""

import operator
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sql

from sojourn.ingest.names import escaped
from sojourn.schemas.events import IDENTITY, JOURNEY, JOURNEY_KEY, ORDER, OUTSIDE_JOURNEYS, ROW_HASH, SESSION, EventJob
from sojourn.schemas.times import micros

BUCKET = "_bucket"
_MICROS = "_micros"


def user_column(name: str) -> Column:
    """One of the user's columns."""
    return sql.col(escaped(name))


def sessionize(rows: DataFrame, job: EventJob, buckets: int) -> DataFrame:
    """Each distinct event once, with its session and its journey. A task holds the customers of one bucket."""
    events = rows.withColumn(_MICROS, sql.unix_micros("time")).repartition(buckets, "customer")
    if IDENTITY in events.columns:
        events = _first_copies(events)

    in_order = Window.partitionBy("customer").orderBy(*_moment(events), ROW_HASH)
    previous = sql.lag(_MICROS).over(in_order)
    repeats = (previous == sql.col(_MICROS)) & (sql.lag(ROW_HASH).over(in_order) == sql.col(ROW_HASH))
    begins = previous.isNull() | (sql.col(_MICROS) - previous > micros(job.sessions.timeout))
    events = events.withColumns({"_repeats": repeats.eqNullSafe(True), "_begins": begins}).where(~sql.col("_repeats"))
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    events = events.withColumn(SESSION, sql.max(sql.when(sql.col("_begins"), sql.col(_MICROS))).over(so_far))

    return _with_journeys(events, job).drop(_MICROS, "_repeats", "_begins")


def with_bucket(events: DataFrame, buckets: int) -> DataFrame:
    return events.withColumn(BUCKET, sql.pmod(sql.hash("customer"), sql.lit(buckets)))


def _first_copies(events: DataFrame) -> DataFrame:
    """Of a customer's rows with one identity, the earliest; of several such, the one with the fewest gaps."""
    gaps = reduce(operator.add, (sql.col(name).isNull().cast("int") for name in events.columns))
    copies = Window.partitionBy("customer", IDENTITY).orderBy(*_moment(events), gaps, ROW_HASH)
    numbered = events.withColumn("_copy", sql.row_number().over(copies))
    return numbered.where(sql.col(IDENTITY).isNull() | (sql.col("_copy") == 1)).drop("_copy", IDENTITY)


def _moment(events: DataFrame) -> list[Column]:
    """What puts a customer's events in sequence."""
    return [sql.col(_MICROS), *([sql.col(ORDER).asc_nulls_last()] if ORDER in events.columns else [])]


def _with_journeys(events: DataFrame, job: EventJob) -> DataFrame:
    time, moment = sql.col(_MICROS), _moment(events)
    if "event" in events.columns:
        inside, buys = ~sql.col("event").isin(*OUTSIDE_JOURNEYS), sql.col("event") == "purchase"
    else:
        inside, buys = sql.lit(True), sql.col("purchased") if "purchased" in events.columns else sql.lit(False)
    is_ordered = ORDER in events.columns and "event" in events.columns
    ties = [*([buys] if is_ordered else []), sql.col(ROW_HASH)]

    whose = ["customer"]
    if job.journeys.key:
        # A click or purchase often does not repeat the key: it takes that of the latest event with one.
        has_key = sql.greatest(sql.lit(False), *(user_column(name).isNotNull() for name in job.journeys.key))
        own = sql.when(inside & has_key, _hash(job.journeys.key))
        keyed_first = Window.partitionBy("customer").orderBy(*moment, own.isNull(), ROW_HASH)
        latest = sql.last(own, ignorenulls=True).over(keyed_first.rowsBetween(Window.unboundedPreceding, 0))
        events = events.withColumn(JOURNEY_KEY, sql.coalesce(latest, sql.lit(0)))
        whose.append(JOURNEY_KEY)
    in_order = Window.partitionBy(*whose).orderBy(*moment, *ties)

    before, so_far = (in_order.rowsBetween(Window.unboundedPreceding, last) for last in (-1, 0))
    previous = sql.max(sql.when(inside, time)).over(before)
    if is_ordered:
        just_bought = sql.last(sql.when(inside, buys), ignorenulls=True).over(before)
        follows = just_bought & ~buys & sql.col(ORDER).isNotNull()  # the purchase, within one time
    else:
        just_bought, follows = sql.max(sql.when(buys, time)).over(before) == previous, sql.lit(False)
    is_later = (time > previous) & (just_bought | (time - previous > micros(job.journeys.gap)))
    events = events.withColumn("_begins", inside & (previous.isNull() | is_later | follows))
    begins = sql.col("_begins")
    # Journeys that begin at one time are told apart by a microsecond each.
    number = sql.count(sql.when(begins, 1)).over(so_far) if is_ordered else sql.lit(0)
    events = events.withColumn("_number", number)
    start = sql.max(sql.when(begins, time - sql.col("_number"))).over(so_far) + sql.col("_number")
    return events.withColumn(JOURNEY, sql.when(inside, start)).drop("_number")


def _hash(names: Sequence[str]) -> Column:
    # Spark's hash skips nulls, so each value follows its column's name.
    parts = [
        part for name in names for part in (sql.when(user_column(name).isNotNull(), sql.lit(name)), user_column(name))
    ]
    return sql.xxhash64(*parts)
