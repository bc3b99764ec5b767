"""The journey model: queries, clicks, filters and purchases, explained by a customer and a context."""
