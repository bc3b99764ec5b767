"""The paths at which models written for the first release import their interface. New code uses `sojourn.modelling`."""
