"""Shards on Dask: sweeps and checkpoints. Knows no model."""
