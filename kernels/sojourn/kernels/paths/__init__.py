"""Kernels of the paths model."""
