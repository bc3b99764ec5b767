"""Run folders and registries on any fsspec storage, whose files appear whole or not at all.

`files` writes atomically, and `results` has the formats of estimates and draws. `folder` is one run, and `registry` the
runs of a nightly job, whose index `recovery` rebuilds. `locks` and `leases` admit one writer at a time. `s3` retries
through outages, and `redaction` removes customers' ids from messages.
"""
