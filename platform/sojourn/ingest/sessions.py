"""Duplicates, sessions and journeys, in Spark, with one shuffle of the events."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sql

from sojourn.ingest.names import escaped
from sojourn.schemas.events import JOURNEY, JOURNEY_KEY, OUTSIDE_JOURNEYS, ROW_HASH, SESSION, EventJob
from sojourn.schemas.times import micros

BUCKET = "_bucket"
_MICROS = "_micros"


def named(name: str) -> Column:
    """One of the user's columns."""
    return sql.col(escaped(name))


def sessionize(rows: DataFrame, job: EventJob, buckets: int) -> DataFrame:
    """Each distinct row once, with its session and its journey. A task holds the customers of one bucket."""
    events = rows.withColumn(_MICROS, sql.unix_micros("time")).repartition(buckets, "customer")

    in_order = Window.partitionBy("customer").orderBy(_MICROS, ROW_HASH)
    previous = sql.lag(_MICROS).over(in_order)
    repeats = (previous == sql.col(_MICROS)) & (sql.lag(ROW_HASH).over(in_order) == sql.col(ROW_HASH))
    begins = previous.isNull() | (sql.col(_MICROS) - previous > micros(job.sessions.timeout))
    events = events.withColumns({"_repeats": repeats.eqNullSafe(True), "_begins": begins}).where(~sql.col("_repeats"))
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    events = events.withColumn(SESSION, sql.max(sql.when(sql.col("_begins"), sql.col(_MICROS))).over(so_far))

    return _with_journeys(events, job).drop(_MICROS, "_repeats", "_begins")


def with_bucket(events: DataFrame, buckets: int) -> DataFrame:
    return events.withColumn(BUCKET, sql.pmod(sql.hash("customer"), sql.lit(buckets)))


def _with_journeys(events: DataFrame, job: EventJob) -> DataFrame:
    time = sql.col(_MICROS)
    if "event" in events.columns:
        inside, buys = ~sql.col("event").isin(*OUTSIDE_JOURNEYS), sql.col("event") == "purchase"
    else:
        inside, buys = sql.lit(True), sql.col("purchased") if "purchased" in events.columns else sql.lit(False)

    in_order = Window.partitionBy("customer").orderBy(_MICROS, ROW_HASH)
    if job.journeys.key:
        # A click or purchase often does not repeat the key: it takes that of the latest event with one.
        has_key = sql.greatest(sql.lit(False), *(named(name).isNotNull() for name in job.journeys.key))
        own = sql.when(inside & has_key, _hash(job.journeys.key))
        keyed_first = Window.partitionBy("customer").orderBy(_MICROS, own.isNull(), ROW_HASH)
        latest = sql.last(own, ignorenulls=True).over(keyed_first.rowsBetween(Window.unboundedPreceding, 0))
        events = events.withColumn(JOURNEY_KEY, sql.coalesce(latest, sql.lit(0)))
        in_order = Window.partitionBy("customer", JOURNEY_KEY).orderBy(_MICROS, ROW_HASH)

    before = in_order.rowsBetween(Window.unboundedPreceding, -1)
    previous = sql.max(sql.when(inside, time)).over(before)
    just_bought = sql.max(sql.when(buys, time)).over(before) == previous
    begins = previous.isNull() | ((time > previous) & (just_bought | (time - previous > micros(job.journeys.gap))))
    events = events.withColumn("_begins", inside & begins)
    start = sql.max(sql.when(sql.col("_begins"), time)).over(in_order.rowsBetween(Window.unboundedPreceding, 0))
    return events.withColumn(JOURNEY, sql.when(inside, start))


def _hash(names: Sequence[str]) -> Column:
    # Spark's hash skips nulls, so each value follows its column's name.
    parts = [part for name in names for part in (sql.when(named(name).isNotNull(), sql.lit(name)), named(name))]
    return sql.xxhash64(*parts)
