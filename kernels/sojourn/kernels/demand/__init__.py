"""Kernels of the demand model."""
