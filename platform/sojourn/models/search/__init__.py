"""Demand when customers consider only the sellers that they choose to search."""
