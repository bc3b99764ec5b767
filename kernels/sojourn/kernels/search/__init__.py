"""Sums over all the sets of firms that a consumer might search."""
