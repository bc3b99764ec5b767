"""Labels for the hidden states, which the likelihood does not identify."""

import numpy as np

from sojourn.models.paths.encoding import Encoding, common_positions
from sojourn.models.paths.fitted import Fitted
from sojourn.statistics import relabelling
from sojourn.statistics.arrays import Draws, Floats, Integers


def state_names(states: int) -> list[str]:
    """The states as the user sees them: "1", "2" and so on."""
    return [str(number + 1) for number in range(states)]


def state_order(encoding: Encoding, flows: Floats, earlier: Fitted | None) -> Integers:
    """The state that takes each label, of shape (chain, draw, label), from the draws of `flows`.

    States keep the labels of an earlier fit. Without one, the last is the likeliest to lead to the conversion page,
    or if there is none, to another page.
    """
    pooled = flows.reshape(-1, *flows.shape[2:])
    order = relabelling.align(*_shares_and_features(pooled))
    mean_flows = np.take_along_axis(pooled, order[..., None, None], axis=1).mean(axis=0)
    if earlier:
        ranking = _match_earlier(encoding, mean_flows, earlier)
    else:
        steps = np.maximum(mean_flows.sum(axis=(1, 2)), 1)
        choice_shares = mean_flows.sum(axis=1) / steps[:, None]
        key = choice_shares[:, encoding.conversion_page] if encoding.conversion else -choice_shares[:, -1]
        ranking = np.argsort(key, kind="stable")
    return order[:, ranking].reshape(flows.shape[:3])


def relabel(draws: Draws, order: Integers) -> Draws:
    """The draws with their states in the `order` that `state_order` gave."""
    states = order.shape[2]
    with_start = np.insert(order, states, states, axis=2)  # the row of starts stays last
    relabelled = {}
    for name, values in draws.items():
        rows = with_start if name in ("shares", "concentration") else order
        rows = np.expand_dims(rows, tuple(range(3, values.ndim)))
        relabelled[name] = np.take_along_axis(values, rows, axis=2)
    relabelled["shares"] = np.take_along_axis(relabelled["shares"], order[:, :, None], axis=3)
    return relabelled


def _match_earlier(encoding: Encoding, flows: Floats, earlier: Fitted) -> Integers:
    """The state that is most like each of the earlier fit's, on the categories that both have."""
    choices, earlier_choices = common_positions(encoding.choices, earlier.encoding.choices)
    now = flows[None, :, *np.ix_(choices[:-1], choices)]
    before = earlier.draws["flows"].mean(axis=(0, 1))[:, *np.ix_(earlier_choices[:-1], earlier_choices)]
    orders, _ = relabelling.match(*_shares_and_features(now), *_shares_and_features(before))
    return np.asarray(orders[0])


def _shares_and_features(flows: Floats) -> tuple[Floats, Floats]:
    """Each state's share of the steps, and features whose distance is Hellinger's between states' flows."""
    steps = flows.sum(axis=(-2, -1)) + 1e-9
    shares = steps / steps.sum(axis=-1, keepdims=True)
    features = 3 * np.sqrt(flows.reshape(*steps.shape, -1) / steps[..., None])
    return shares, features
