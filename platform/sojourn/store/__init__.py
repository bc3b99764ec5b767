"""Run folders: files that appear whole or not at all, on any fsspec storage."""
