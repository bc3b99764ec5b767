"""Event logs: their columns, and the job keys that cut them into sessions and journeys."""

from datetime import timedelta

from pydantic import Field

from sojourn.schemas.job import Duration, Job, Names, Section
from sojourn.schemas.tables import RESERVED

# Events of one moment are taken in this order.
EVENTS = ("search", "filter", "impression", "click", "purchase", "view", "other")
OUTSIDE_JOURNEYS = ("view", "other")

# Tables that a job may join to its events, and the column that each is joined by.
LOOKUPS = {"products": "product", "customers": "customer"}

# Columns that reading and sessionizing add.
LOGIN = f"{RESERVED}login"  # gone once visits are stitched
ROW_HASH = f"{RESERVED}row"  # of every column of the input row; also breaks ties in time
ORDER = f"{RESERVED}order"  # of events that share a time, where the log gives it; one with none comes last
IDENTITY = f"{RESERVED}identity"  # equal for the copies of one event; gone once duplicates are
SESSION = f"{RESERVED}session"  # when the row's session began, in microseconds
JOURNEY = f"{RESERVED}journey"  # when the row's journey began, in microseconds; null outside journeys
JOURNEY_KEY = f"{RESERVED}key"  # hash of the journey's key columns


class Sessions(Section):
    """How events are cut into sessions."""

    timeout: Duration = timedelta(minutes=30)
    """A session ends when more than this passes before the customer's next event."""


class Journeys(Section):
    """How events are cut into journeys."""

    gap: Duration = timedelta(days=7)
    """A journey ends after a purchase, or when more than this passes before its next event."""
    key: Names = Field(default=[])
    """Columns that tell a customer's journeys apart, such as origin and destination."""


class Bots(Section):
    """Which visitors are not people."""

    by_user_agent: bool = True
    """Set aside rows whose `user_agent` is that of a known crawler."""
    max_events: int = Field(default=100_000, ge=1)
    """Set aside customers with more rows than this."""


class EventJob(Job):
    """A job whose input is an event log."""

    sessions: Sessions = Sessions()
    journeys: Journeys = Journeys()
    bots: Bots = Bots()
