"""The job file of the journey model."""

from typing import Literal, Self

from pydantic import Field, model_validator

from sojourn.schemas.events import EventJob
from sojourn.schemas.job import Holdout, Names, Section

QueryKind = Literal["binary", "categorical", "positive", "real"]
LABELS = ("customer", "product", "page", "page_type")  # the log's own columns that are always read as text


class JourneySpec(Section):
    """What the journey model explains, and with what."""

    attributes: str = "1"
    """A formula of product attributes, such as `log(price) + C(brand)`."""
    contexts: int = Field(default=20, ge=1, le=120)
    """The most contexts; the data decide how many are used."""
    customer_effects: bool = True
    """Whether each customer has lasting preferences of their own."""
    query: dict[str, QueryKind] = {}
    """Columns that describe what a journey is for: `binary`, `categorical`, `positive` or `real`."""
    hidden: dict[str, Names] = {}
    """For a page type, the attribute columns that it does not show."""
    stages: dict[str, str] = {}
    """For a page type where a click chooses only part of a product, the column that names the part."""
    filters: Names = []
    """Columns whose levels customers can filter on."""
    infer_filters: bool = False
    """Infer filters from the results shown, for a log with no `filter` events."""

    @model_validator(mode="after")
    def _labels_are_no_numbers(self) -> Self:
        for name in LABELS:
            if self.query.get(name) in ("positive", "real"):
                raise ValueError(
                    f'`query` takes "{name}" for a number, and that column is read as text. Make it "categorical", '
                    "or give the column a second name under the input's `columns` and use that"
                )
        return self


class JourneyHoldout(Holdout):
    """The latest journeys, kept out of the fit and scored."""

    threshold: float = Field(default=0.5, gt=0, lt=1)
    """A chance above this predicts a purchase, for precision, recall and balanced accuracy."""
    ablations: bool = False
    """Also fit and score the model without each kind of data, and simulate retargeting ads."""


class JourneyJob(EventJob):
    """A job for the journey model."""

    spec: JourneySpec = JourneySpec()
    holdout: JourneyHoldout = JourneyHoldout()
