"""Small logs in the published formats, for tests to build their input from."""

import json

from sojourn.ingest.formats.snowplow import ENRICHED
from sojourn.schemas.tables import Column, Table

VIEWS = {"customer": "text", "time": "time", "event": "event", "url": "text"}
SHOPPING = VIEWS | {"product": "text", "rank": "number", "price": "number"}
FIREFOX = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"
START = 1_773_500_000  # 14 March 2026


def log_of(kinds):
    """The tables of a model that reads one log with these kinds of column."""
    filled = ("customer", "time", "event")
    columns = {name: Column(kind, filled=name in filled, optional=name not in filled) for name, kind in kinds.items()}
    return {"events": Table(columns, events=True)}


def json_lines(records):
    """The records as JSON Lines."""
    return "".join(json.dumps(record) + "\n" for record in records)


def csv(header, rows):
    """The rows as CSV without quotes, below a header that is given as one string."""
    return "".join(",".join(map(str, row)) + "\n" for row in [[header], *rows])


def parameters(**values):
    """GA4's key-value records for these parameters."""
    return [{"key": key, "value": {"string_value": value}} for key, value in values.items()]


def ga4(name="page_view", user="1.1", second=0, params=None, **fields):
    """One event of GA4's export, `second` seconds after `START`."""
    event = {"event_timestamp": str((START + second) * 10**6), "event_name": name, "user_pseudo_id": user}
    return event | {"event_params": parameters(**(params or {"page_location": "/a"}))} | fields


def described(schema, data):
    """Snowplow's self-describing JSON for data of one schema."""
    return {"schema": f"iglu:com.snowplowanalytics.{schema}/jsonschema/1-0-0", "data": data}


def snowplow(*events):
    """As enriched TSV."""
    base = {"event": "page_view", "page_url": "/", "collector_tstamp": "2026-03-14 15:09:30.000", "useragent": FIREFOX}
    return "".join("\t".join((base | event).get(name, "") for name in ENRICHED.names) + "\n" for event in events)


def hit(request="GET /a?b=1 HTTP/1.1", status=200, agent=FIREFOX, ip="192.0.2.1", user="-", end=""):
    """One line of an access log in the combined format."""
    return f'{ip} - {user} [14/Mar/2026:16:09:26 +0100] "{request}" {status} 512 "-" "{agent}"{end}\n'
