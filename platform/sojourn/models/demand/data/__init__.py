"""One shard of bookings, from a table to arrays. A shard is a mapping from the name of a group to its part.

shard.py      `Block`: one shard's part of a group, as the kernels take it
groups.py     the groups of `spec.by`, which are fitted apart, and sums over one of them
cells.py      `Cells`: a group's rows, sorted into runs that share one row of every design matrix
levels.py     `CellLevels`: the absorbed fixed effects that each cell has
zeros.py      whether the table lacks its days with no sales
resample.py   `Resample`: one bootstrap replicate, as a weight on each cluster
"""
