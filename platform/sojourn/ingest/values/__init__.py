"""Columns of raw values to typed ones. Nothing here knows a file."""
