"""Refit a job on new data, and promote the result only if it passes a gate."""
