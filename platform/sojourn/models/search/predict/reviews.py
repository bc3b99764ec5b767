"""Checks of a question's input that need all of its rows: its owners, its new products and its new shares."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from sojourn.modelling.questions import Found, Options
from sojourn.modelling.shards import Partition
from sojourn.models.search.inputs.rows import with_sellers
from sojourn.models.search.predict.demands import FittedQuality
from sojourn.models.search.predict.what_if import SearchWhatIfOptions
from sojourn.schemas.errors import InputError, quoted, suggest

MAX_SUGGESTED = 1000  # of a shard's owners, among which a misspelt name is looked for


def find(
    fitted_quality: Callable[[Partition], FittedQuality | None],
    predicts_shares: bool,
    given: Partition,
    options: Options,
) -> Found:
    """What `judge` needs to know of one shard. New shares matter only to a question that `predicts_shares`."""
    markets = given.get("markets")
    found = {"owners": _owners(given["options"] if markets is None else markets, _takeovers(options))}
    if markets is None or ("share" in markets and not predicts_shares):
        return found
    fitted = fitted_quality(given)
    assert fitted is not None
    if "share" in markets:
        return found | {"new_shares": _with_new_shares(markets, fitted)}
    return found | {"new_products": fitted.unknown(markets["product"].unique())}


def judge(absorbed: Sequence[str], found: Found, options: Options) -> list[str]:
    """Refuse an owner who owns nothing, and warn of what the fit cannot know, such as `absorbed` mean effects."""
    takeovers = _takeovers(options)
    buyers = Counter(takeovers.values())
    # A new name may take over two or more owners; with one, nothing would change.
    for name in [*takeovers, *(buyer for buyer, count in buyers.items() if count == 1)]:
        if name not in found["owners"]:
            hint = suggest(name, sorted(found["owners"]))
            raise InputError(f'`owners` names "{name}", who owns no product in these rows. {hint}')

    warnings = []
    if markets := sorted(found.get("new_shares", ())):
        warnings.append(
            f"The shares given for the markets {quoted(markets, 3)} are not those of the fit, so they are taken as "
            'observed at these prices, and the prediction repeats them. To predict them, leave out "share".'
        )
    if products := sorted(found.get("new_products", ())):
        warnings.append(
            f"The fit never saw the products {quoted(products, 5)}, so their unobserved quality and any absorbed "
            "effects count as average. Fit again on data that have them."
        )
    if absorbed and "new_products" in found:  # the markets came with no shares
        warnings.append(
            f"The mean effect of {quoted(absorbed, 5)} is part of the fixed effects. If these rows give a product "
            "other values than it had in the fit, the answer leaves out that effect."
        )
    return warnings


def _takeovers(options: Options) -> Mapping[str, str]:
    return options.takeovers if isinstance(options, SearchWhatIfOptions) else {}


def _owners(products: pd.DataFrame, takeovers: Mapping[str, str]) -> set[str]:
    """Those of the rows' owners whom the takeovers name, and some others."""
    if not takeovers:
        return set()
    owners = with_sellers(products)["owner"].drop_duplicates()
    is_named = owners.isin([*takeovers, *takeovers.values()])
    return {*owners[is_named], *owners.head(MAX_SUGGESTED)}


def _with_new_shares(markets: pd.DataFrame, fitted: FittedQuality) -> set[str]:
    """The markets whose shares are not those of a fitted market."""
    products = markets["product"].to_numpy(object)
    shares = markets["share"].to_numpy(float)
    rows_by_market = markets.groupby("market").indices.items()
    return {
        str(name)
        for name, rows in rows_by_market
        if fitted.behind_shares(str(name), products[rows], shares[rows]) is None
    }
