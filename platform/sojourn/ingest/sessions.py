"""Remove duplicate events, and cut the others into sessions and journeys, in Spark and with one shuffle."""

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
    """The Spark column for one of the user's column names, which may need escaping."""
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
    """The events with the number of their customer's bucket, which is also that of its shard."""
    return events.withColumn(BUCKET, sql.pmod(sql.hash("customer"), sql.lit(buckets)))


def _first_copies(events: DataFrame) -> DataFrame:
    """Of a customer's rows with one identity, the earliest; of several such, the one with the fewest gaps."""
    gaps = reduce(operator.add, (sql.col(name).isNull().cast("int") for name in events.columns))
    copies = Window.partitionBy("customer", IDENTITY).orderBy(*_moment(events), gaps, ROW_HASH)
    numbered = events.withColumn("_copy", sql.row_number().over(copies))
    return numbered.where(sql.col(IDENTITY).isNull() | (sql.col("_copy") == 1)).drop("_copy", IDENTITY)


def _moment(events: DataFrame) -> list[Column]:
    """The sort keys that put a customer's events in sequence: the time, and then the log's own order."""
    return [sql.col(_MICROS), *([sql.col(ORDER).asc_nulls_last()] if ORDER in events.columns else [])]


def _with_journeys(events: DataFrame, job: EventJob) -> DataFrame:
    """Add `JOURNEY`, the start of each event's journey. A journey ends after a purchase or a long gap."""
    time = sql.col(_MICROS)
    if "event" in events.columns:
        in_journey = ~sql.col("event").isin(*OUTSIDE_JOURNEYS)
        is_purchase = sql.col("event") == "purchase"
    else:
        in_journey = sql.lit(True)
        is_purchase = sql.col("purchased") if "purchased" in events.columns else sql.lit(False)
    is_ordered = ORDER in events.columns and "event" in events.columns

    groups = ["customer"]
    if job.journeys.key:
        events = _with_journey_key(events, job.journeys.key, in_journey)
        groups.append(JOURNEY_KEY)
    ties = [is_purchase, sql.col(ROW_HASH)] if is_ordered else [sql.col(ROW_HASH)]
    in_order = Window.partitionBy(*groups).orderBy(*_moment(events), *ties)
    before = in_order.rowsBetween(Window.unboundedPreceding, -1)
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)

    previous = sql.max(sql.when(in_journey, time)).over(before)
    if is_ordered:  # then an event can follow a purchase of the same time
        just_bought = sql.last(sql.when(in_journey, is_purchase), ignorenulls=True).over(before)
        ordered_after_purchase = just_bought & ~is_purchase & sql.col(ORDER).isNotNull()
    else:
        just_bought = sql.max(sql.when(is_purchase, time)).over(before) == previous
        ordered_after_purchase = sql.lit(False)
    after_gap = time - previous > micros(job.journeys.gap)
    after_end = (time > previous) & (just_bought | after_gap)
    events = events.withColumn("_begins", in_journey & (previous.isNull() | after_end | ordered_after_purchase))
    begins = sql.col("_begins")
    # Journeys that begin at one time are told apart by a microsecond each.
    number = sql.count(sql.when(begins, 1)).over(so_far) if is_ordered else sql.lit(0)
    events = events.withColumn("_number", number)
    start = sql.max(sql.when(begins, time - sql.col("_number"))).over(so_far) + sql.col("_number")
    return events.withColumn(JOURNEY, sql.when(in_journey, start)).drop("_number")


def _with_journey_key(events: DataFrame, key: Sequence[str], in_journey: Column) -> DataFrame:
    """Add `JOURNEY_KEY`. A click or purchase often does not repeat the key, and takes that of the latest event."""
    has_key = sql.greatest(sql.lit(False), *(user_column(name).isNotNull() for name in key))
    own = sql.when(in_journey & has_key, _hash(key))
    keyed_first = Window.partitionBy("customer").orderBy(*_moment(events), own.isNull(), ROW_HASH)
    latest = sql.last(own, ignorenulls=True).over(keyed_first.rowsBetween(Window.unboundedPreceding, 0))
    return events.withColumn(JOURNEY_KEY, sql.coalesce(latest, sql.lit(0)))


def _hash(names: Sequence[str]) -> Column:
    # Spark's hash skips nulls, so each value follows its column's name.
    parts = []
    for name in names:
        value = user_column(name)
        parts += [sql.when(value.isNotNull(), sql.lit(name)), value]
    return sql.xxhash64(*parts)
