"""Parse columns of raw values into numbers, times, flags and text, and hash them. Nothing here knows about files."""
