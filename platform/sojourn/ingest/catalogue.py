"""The history of a product's attributes, for clicks that lack them and that no impression explains."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as sql
from upath import UPath

from sojourn.ingest.names import escaped
from sojourn.ingest.sessions import user_column
from sojourn.schemas.events import JOURNEY, JOURNEY_KEY
from sojourn.store.files import open_dataset, writing


def list_unexplained(attributes: Sequence[str], folder: UPath, bucket: UPath) -> bool:
    """Write the products of one bucket's such clicks into `folder`, and say whether there are any.

    A bucket has whole journeys, so this needs no second shuffle of the events.
    """
    files = open_dataset(bucket)
    attributes = [escaped(name) for name in attributes]
    keys = [name for name in ("customer", JOURNEY, JOURNEY_KEY, "product") if name in files.schema.names]
    events = files.read(list(dict.fromkeys([*keys, "time", "event", *attributes])), use_threads=False)
    lacking = pc.scalar(False)
    for name in attributes:
        lacking |= pc.field(name).is_null()
    clicks = events.filter((pc.field("event") == "click") & lacking).select([*keys, "time"])
    shown = events.select([*keys, "time", "event"]).filter(
        (pc.field("event") == "impression") & pc.field("product").isin(clicks["product"].unique())
    )
    clicks = clicks.join(shown.group_by(keys, use_threads=False).aggregate([("time", "min")]), keys, use_threads=False)
    products = clicks.filter(pc.field("time_min").is_null() | (pc.field("time_min") > pc.field("time")))["product"]
    if len(products):
        with writing(folder / f"{bucket.name.partition('=')[2]}.parquet") as file:
            pq.write_table(pa.table({"product": products.unique()}), file)
    return len(products) > 0


def catalogue(rows: DataFrame, wanted: DataFrame, attributes: Sequence[str]) -> DataFrame:
    """The attributes of each `wanted` product, from each time that they changed."""
    telling = sql.greatest(sql.lit(False), *(user_column(name).isNotNull() for name in attributes))
    sightings = (
        rows.where(telling).select("product", "time", *map(user_column, attributes)).join(wanted, "product", "semi")
    )

    in_order = Window.partitionBy("product").orderBy("time", *map(user_column, attributes))
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    known = sql.struct(
        *(sql.last(user_column(name), ignorenulls=True).over(so_far).alias(escaped(name)) for name in attributes)
    )
    states = sightings.withColumns({"_known": known, "_number": sql.row_number().over(in_order)})
    changed = ~sql.col("_known").eqNullSafe(sql.lag("_known").over(in_order))
    changes = states.withColumn("_changed", changed).where("_changed")
    return changes.orderBy("time", "product", "_number").select("product", "time", "_known.*")
