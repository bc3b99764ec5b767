"""The command line and the pipelines: the only layer that ties the others together."""
