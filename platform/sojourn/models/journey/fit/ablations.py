"""Fits that go without one kind of data, to measure what that data is worth (Appendix H)."""

from dataclasses import replace

from sojourn.models.journey.encoding.encoding import DataSource
from sojourn.models.journey.fit.chains import ChainRunner
from sojourn.models.journey.fit.forecaster import train_forecaster
from sojourn.models.journey.fit.warm_start import reencode
from sojourn.models.journey.fitted import Fitted, PosteriorDraws

ABLATIONS: dict[str, list[DataSource]] = {
    "no_past_journeys": ["past"],
    "no_query": ["query"],
    "no_clicks": ["clicks"],
    "no_filters": ["filters"],
    "purchases_only": ["query", "clicks", "filters"],
}


def fit_ablations(runner: ChainRunner, full: Fitted) -> dict[str, Fitted]:
    """Each ablation for which the `full` model has data to withhold. Past journeys are withheld from forecasts only."""
    spec = full.encoding.spec
    has = {"past": spec.customer_effects, "query": spec.query, "clicks": True, "filters": full.encoding.filter_levels}
    ablated = {}
    for name, withheld in ABLATIONS.items():
        if not any(has[source] for source in withheld):
            continue
        runner.progress.say(f"Ablation: {name.replace('_', ' ')}.")
        encoding = full.encoding.without(withheld)
        posterior = reencode(full.posterior, encoding)
        assert posterior
        if withheld == ["past"]:
            ablated[name] = replace(full, posterior=posterior)
            continue
        with runner.run(name, encoding, None if "clicks" in withheld else posterior) as chains:
            posterior = PosteriorDraws.thinned(encoding, chains.draws)
        ablated[name] = train_forecaster(runner.subsampled, posterior, runner.sample, save_history=False)
    return ablated
