"""The history of products' attributes, which fills in clicks that lack them and that follow no impression."""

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
    """Write the products of one bucket's unexplained clicks into `folder`, and return whether there are any.

    A click is unexplained if it lacks an attribute, and its journey has not yet shown the product. A bucket has whole
    journeys, so this needs no second shuffle of the events.
    """
    files = open_dataset(bucket)
    attributes = [escaped(name) for name in attributes]
    keys = [name for name in ("customer", JOURNEY, JOURNEY_KEY, "product") if name in files.schema.names]
    events = files.read(list(dict.fromkeys([*keys, "time", "event", *attributes])), use_threads=False)
    lacks_attribute = pc.scalar(False)
    for name in attributes:
        lacks_attribute |= pc.field(name).is_null()
    clicks = events.filter((pc.field("event") == "click") & lacks_attribute).select([*keys, "time"])

    shows_clicked = (pc.field("event") == "impression") & pc.field("product").isin(clicks["product"].unique())
    impressions = events.select([*keys, "time", "event"]).filter(shows_clicked)
    first_shown = impressions.group_by(keys, use_threads=False).aggregate([("time", "min")])
    clicks = clicks.join(first_shown, keys, use_threads=False)
    not_yet_shown = pc.field("time_min").is_null() | (pc.field("time_min") > pc.field("time"))
    products = clicks.filter(not_yet_shown)["product"]
    if not len(products):
        return False
    number = bucket.name.partition("=")[2]
    with writing(folder / f"{number}.parquet") as file:
        pq.write_table(pa.table({"product": products.unique()}), file)
    return True


def catalogue(rows: DataFrame, wanted: DataFrame, attributes: Sequence[str]) -> DataFrame:
    """A row with all the attributes of a `wanted` product, for each time that one of them changed."""
    values = [user_column(name) for name in attributes]
    has_attribute = sql.greatest(sql.lit(False), *(value.isNotNull() for value in values))
    observed = rows.where(has_attribute).select("product", "time", *values).join(wanted, "product", "semi")

    in_order = Window.partitionBy("product").orderBy("time", *values)
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    latest = [sql.last(user_column(name), ignorenulls=True).over(so_far).alias(escaped(name)) for name in attributes]
    states = observed.withColumns({"_known": sql.struct(*latest), "_number": sql.row_number().over(in_order)})
    changed = ~sql.col("_known").eqNullSafe(sql.lag("_known").over(in_order))
    changes = states.withColumn("_changed", changed).where("_changed")
    return changes.orderBy("time", "product", "_number").select("product", "time", "_known.*")
