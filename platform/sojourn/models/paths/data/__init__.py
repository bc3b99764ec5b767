"""One shard of the log as arrays. Only `shard` knows how the model is estimated.

pages      each event's category, from its URL or from a column
visits     the site's views, cut into visits, with the built-in covariates
outcomes   what happened after each view, for scoring
shard      the steps, and their tiles, as the probit's kernels take them
"""
