"""Files to typed Parquet with Arrow, and events to sessions and journeys with Spark."""
