"""The loops that run chains and optimisations over shards, on Dask or in this process. They know no model.

Start at `shards`, which implements `modelling.shards.Shards`. It runs Markov chains with `chains` and their `trace`,
and optimisations with `solver`. Both write `checkpoints`, and send their tasks to a `pool` of workers.

A `backend` supplies that pool. One is `in_process`. The other is `dask_backend`, whose `dask_pool` talks to each
worker's `worker_side` while `monitor` watches for lost workers.
"""
