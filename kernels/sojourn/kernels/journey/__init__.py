"""The journey model's local steps."""
