"""What job files, input tables and run files look like."""
