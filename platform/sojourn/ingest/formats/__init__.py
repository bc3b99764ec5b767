"""Files to chunks of raw rows. `detect.chunks` picks the module that knows the file."""
