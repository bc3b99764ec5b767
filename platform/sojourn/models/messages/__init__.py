"""Which parts of a message work on which customers (Bhuyan, Kar and Mukherjee)."""
