"""Parse files into chunks of raw columns. `detect.chunks` is the entry point, and `chunks.Chunk` the result.

The parsers are `delimited`, `jsonlines`, `documents`, `parquet`, `workbook` and `access_log`, helped by `lines`,
`headers` and `addresses`. Then `ga4`, `snowplow`, `segment` and `lists` flatten nested rows, so that each event, and
each product that it lists, has a row of its own.
"""
