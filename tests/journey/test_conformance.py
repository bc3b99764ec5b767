"""The journey model does what Sojourn expects of every model."""

from sojourn.testing import check_model


def test_the_model_conforms(client, spark):
    settings = {"spec.contexts": 2, "fit.chains": 1, "fit.warmup": 4, "fit.draws": 8, "fit.max_shards": 2}
    check_model("journey", size=60, settings=settings, client=client, spark=spark)
