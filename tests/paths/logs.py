"""Small logs written by hand, and what the pipeline would make of them."""

import pandas as pd

from sojourn.models.paths.data.visits import Visits
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob

FRIDAY = pd.Timestamp("2026-03-06 12:00", tz="UTC")
PAGES = {
    "site": "shop.example",
    "competitors": "rival.example",
    "conversion": "order",
    "rules": [{"category": name, "contains": f"/{name}"} for name in ("order", "cart", "product")],
}


def job_of(pages=PAGES, **spec):
    return PathsJob(model="paths", pages=pages, spec=spec)


def log_of(**paths):
    """Each customer's pages, a minute apart. `|` skips to the next day, and a word with a dot is another host."""
    rows = []
    for customer, path in paths.items():
        for day, visit in enumerate(path.split("|")):
            for minute, page in enumerate(visit.split()):
                url = f"https://{page}/" if "." in page else f"https://shop.example/{page}"
                rows.append((customer, FRIDAY + pd.Timedelta(days=day, minutes=minute), url))
    return pd.DataFrame(rows, columns=["customer", "time", "url"])


def visits_of(job, log, log_end=None):
    return Visits.of(job, log_end and log_end.value // 1000, {"events": log.assign(**{SESSION: 0})})
