"""Identity stitching: join the devices of one person through their login, in Spark."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sql

from sojourn.schemas.events import LOGIN, ORDER, ROW_HASH


def stitch(rows: DataFrame, timeout_micros: int) -> DataFrame:
    """Replace `customer`, which names a device, by the person who was using it.

    That is the latest login of the visit, or else its first; failing those, the device's latest, or else its first.
    """
    time = sql.unix_micros("time")
    login = sql.col(LOGIN)
    device = Window.partitionBy("customer")
    order = [sql.col(ORDER).asc_nulls_last()] if ORDER in rows.columns else []
    in_order = device.orderBy(time, *order, login.asc_nulls_last(), ROW_HASH)
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    timed_login = sql.when(login.isNotNull(), sql.struct(time.alias("at"), login.alias("who")))

    rows = rows.withColumn("_pause", time - sql.lag(time).over(in_order))
    begins = sql.coalesce(sql.col("_pause") > timeout_micros, sql.lit(True))
    rows = rows.withColumns(
        {
            "_visit": sql.max(sql.when(begins, time)).over(so_far),
            "_latest": sql.max(timed_login).over(so_far),
            "_first": sql.min(timed_login).over(device),
        }
    )
    choices: list[Column] = [
        login,
        sql.when(sql.col("_latest.at") >= sql.col("_visit"), sql.col("_latest.who")),
        sql.min(timed_login).over(Window.partitionBy("customer", "_visit"))["who"],
        sql.col("_latest.who"),
        sql.col("_first.who"),
        sql.col("customer"),
    ]
    return rows.withColumn("customer", sql.coalesce(*choices)).drop(LOGIN, "_pause", "_visit", "_latest", "_first")


def affected_customers(changed: DataFrame, rows: DataFrame) -> DataFrame:
    """Every `customer` whose stitched events could differ when the rows in `changed` come or go."""
    devices = changed.select("customer")
    seen = rows.join(devices, "customer", "semi").select(LOGIN).union(changed.select(LOGIN))
    return devices.union(seen.dropna()).distinct()


def devices_of(customers: DataFrame, rows: DataFrame) -> DataFrame:
    """Every device whose rows could be stitched to one of these customers."""
    logins = customers.withColumnRenamed("customer", LOGIN)
    return rows.join(logins, LOGIN, "semi").select("customer").union(customers).distinct()
