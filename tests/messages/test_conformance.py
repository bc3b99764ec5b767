from sojourn.testing import check_model

SETTINGS = {
    "spec.segments": 2,
    "spec.starts": 1,
    "spec.components": "mystery + free_gift",
    "spec.covariates": "C(age)",
    "spec.history_covariates": "1",
    "spec.history": {"spend": "lognormal"},
    "spec.decay.carry_over": 0.6,
    "spec.decay.engagement": 0.7,
    "fit.chains": 2,
    "fit.warmup": 2,
    "fit.draws": 8,
    "fit.max_shards": 2,
}


def test_the_model_does_what_every_model_must(client):
    check_model("messages", size=120, settings=SETTINGS, client=client)
