"""The reader: input files to typed Parquet with Arrow, and events to sessions and journeys with Spark.

To follow a row, start at `tables.land_table`, which lands every file of a table. `sources` finds the files, and `plan`
holds what the job says about them. `formats` parses a file into chunks of raw columns. `reader` types each chunk, with
`conversion` and `values`, and sets rows aside, with `exclusions`. `landing` caches the result as Parquet, beside the
file's `read_stats`.

Some matters can be judged only from all files together: ambiguous dates and decimal marks, `placeholders` for ids,
`time_outliers` and `currencies`. They become each file's `decisions`, and a file whose decisions changed is read again.
`audit` then turns the statistics into warnings and errors.

Landed rows become shards in one of two ways. An event log goes through Spark, in `partitions`, `stitching` and
`sessions`. A plain table is split by Arrow alone, in `splitting`.
"""
