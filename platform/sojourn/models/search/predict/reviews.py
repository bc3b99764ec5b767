"""Checks of a question's input that need all of its rows."""

from collections import Counter

from sojourn.modelling.questions import Found, Options
from sojourn.modelling.shards import Partition
from sojourn.models.search.inputs.rows import with_sellers
from sojourn.models.search.predict.what_if import SearchWhatIfOptions
from sojourn.schemas.errors import InputError, quoted, suggest

MAX_SUGGESTED = 1000  # of a shard's owners, among which a misspelt name is looked for


def find_owners(given: Partition, options: SearchWhatIfOptions) -> Found:
    """Those of the rows' owners whom the options name, and some others."""
    takeovers = options.takeovers
    if not takeovers:
        return {"owners": set()}
    owners = with_sellers(given["markets" if "markets" in given else "options"])["owner"].drop_duplicates()
    is_named = owners.isin([*takeovers, *takeovers.values()])
    return {"owners": {*owners[is_named], *owners.head(MAX_SUGGESTED)}}


def require_owners(found: Found, options: SearchWhatIfOptions) -> list[str]:
    """Refuse an owner who owns nothing. A new name may take over two or more; with one, nothing would change."""
    takeovers = options.takeovers
    buyers = Counter(takeovers.values())
    for name in [*takeovers, *(buyer for buyer, count in buyers.items() if count == 1)]:
        if name not in found["owners"]:
            hint = suggest(name, sorted(found["owners"]))
            raise InputError(f'`owners` names "{name}", who owns no product in these rows. {hint}')
    return []


def about_new_shares(found: Found, options: Options) -> list[str]:
    """A warning if a prediction only repeats the shares that it was given."""
    if not found["markets"]:
        return []
    return [
        f"The shares given for the markets {quoted(sorted(found['markets']), 3)} are not those of the fit, so they are "
        'taken as observed at these prices, and the prediction repeats them. To predict them, leave out "share".'
    ]
