"""The paths model does all that Sojourn expects of a model."""

from sojourn.testing import check_model


def test_the_model_conforms(client, spark):
    settings = {"fit.chains": 1, "fit.warmup": 2, "fit.draws": 4}
    check_model("paths", size=20, settings=settings, client=client, spark=spark)
