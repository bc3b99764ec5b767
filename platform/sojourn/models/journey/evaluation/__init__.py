"""Score forecasts on held-out journeys, beside benchmarks and ablations."""
