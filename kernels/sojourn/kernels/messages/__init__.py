"""Kernels of the messages model."""
