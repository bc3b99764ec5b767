"""The command line and the pipelines: the only layer that ties the others together.

To follow `sojourn run`, go from `cli` to `pipeline`. `loading` checks the job, `resources` starts Dask and Spark, and
`stages` turns the input into shards. A finished run is a `runs.Run`, which reads its files through `stored`. It answers
a question in this process with `live`, or on the workers with `batch`.
"""
