"""From a finished fit to forecasts for unfinished journeys."""
