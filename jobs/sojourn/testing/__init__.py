"""Tools for testing a model, built in or not."""

from sojourn.testing.checks import check_model

__all__ = ["check_model"]
