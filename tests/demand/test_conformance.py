"""What every model must do."""

from sojourn.testing import check_model

SETTINGS = {
    "spec.baseline": "C(day_type) + days_to_departure",
    "spec.segments": 1,
    "bootstrap.replicates": 3,
    "dependence.bands": [],
    "fit.chains": 1,
    "fit.warmup": 2,
    "fit.draws": 3,
    "fit.max_shards": 2,
}


def test_the_model_conforms(client):
    check_model("demand", size=2500, settings=SETTINGS, client=client)
