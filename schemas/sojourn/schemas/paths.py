"""The job file of the paths model."""

import re
from typing import Annotated, Literal, Self

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import AfterValidator, Field, model_validator

from sojourn.schemas.errors import suggest
from sojourn.schemas.events import EventJob
from sojourn.schemas.job import Fit, Names, Section

EXIT = "exit"
Strength = Literal["weak", "moderate", "strong"]


def _category(name: str) -> str:
    if name.strip() in ("", EXIT):
        raise ValueError(f'give the category a name other than "{EXIT}", which stands for the end of a visit')
    return name


def _pattern(text: str) -> str:
    try:
        pc.match_substring_regex(pa.array([""]), text)
    except pa.ArrowInvalid as error:
        reason = str(error).removeprefix("Invalid regular expression: ")
        raise ValueError(
            f"this is not a valid pattern ({reason}). Write an RE2 regular expression, or use `contains` for plain text"
        ) from None
    return text


def _hosts(names: list[str]) -> list[str]:
    hosts = [name.strip().lower().strip(".") for name in names]
    if not all(re.fullmatch(r"[\w-]+(\.[\w-]+)*", host) for host in hosts):
        raise ValueError('write host names, such as "example.com", with no scheme, port, path or wildcard')
    return hosts


Category = Annotated[str, AfterValidator(_category)]
Hosts = Annotated[Names, AfterValidator(_hosts)]


class Rule(Section):
    """Which URLs belong to a category. Letter case is ignored."""

    category: Category
    """The category's name. Several rules may give the same one."""
    contains: Names = Field(default=[])
    """Pieces of text, any of which the URL may hold."""
    matches: Annotated[str, AfterValidator(_pattern)] | None = None
    """A regular expression, which may match anywhere in the URL."""

    @model_validator(mode="after")
    def _has_a_test(self) -> Self:
        if not (self.contains or self.matches) or "" in self.contains:
            raise ValueError(f'give the rule for "{self.category}" some text in `contains`, or a pattern in `matches`')
        return self


class Pages(Section):
    """How page views become categories."""

    rules: list[Rule] = Field(default=[])
    """The first rule that catches a URL gives its category."""
    column: str | None = None
    """A column that holds the category, in place of `rules`. With `"event"`, every event is a view of its own name."""
    default: Category = "other"
    """The category of a page that no rule catches, or whose `column` is empty."""
    conversion: Category | None = None
    """The category that marks a conversion, such as the order confirmation."""
    site: Hosts = Field(default=[])
    """The site's hosts, with their subdomains. A view of any other host ends the visit. Left out, all are the site."""
    competitors: Hosts = Field(default=[])
    """Hosts, with their subdomains, whose views count in `competitor_views`."""
    keep_query: bool = False
    """Let the rules see what follows `?` or `#` in a URL."""

    @property
    def declared(self) -> list[str]:
        """The categories that the rules name."""
        return list(dict.fromkeys(rule.category for rule in self.rules))

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if bool(self.rules) == bool(self.column):
            raise ValueError("give either `rules` for the URLs, or the `column` that holds each page's category")
        if self.rules and self.conversion not in (None, *self.declared):
            hint = suggest(self.conversion or "", self.declared).rstrip(".")
            raise ValueError(f'`conversion` is "{self.conversion}", which no rule gives. {hint}')
        return self


class PathsSpec(Section):
    """What explains the next page."""

    states: int = Field(default=2, ge=1, le=6)
    """How many hidden modes of browsing there are."""
    covariates: str = "log(depth)"
    """A formula of built-in covariates and of columns of the events or customers."""
    demographics: str = "1"
    """A formula of what is known at a customer's first view, on which their coefficients depend."""
    switching: Literal["page", "session", "customer"] = "page"
    """Whether the state can change at every page, only between visits, or never."""
    latent_classes: bool = False
    """Draw each new state afresh from the customer's own chances, and not from a Markov chain."""
    lag: bool = True
    """Whether utilities depend on those of the view before."""
    heterogeneity: bool = True
    """Whether each customer has their own coefficients, lag matrices, rates of switching and starting chances."""
    current_page: bool = True
    """Whether utilities depend on the category being viewed, and on whether this is the visit's first view."""
    prior: Strength = "moderate"
    """How strongly customers' coefficients and lag matrices are presumed to be alike, and the errors independent."""
    switching_prior: Strength = "moderate"
    """How strongly the spread of customers' rates and starting chances is held at its default."""


class PathsFit(Fit):
    """What becomes of chains that disagree."""

    restart: bool | None = None
    """Start chains that disagree again, from the one that fits best. Left out, it is true unless `draws` is set."""

    @property
    def may_restart(self) -> bool:
        """Whether chains that disagree are to start again."""
        return self.chains > 1 and (self.draws is None if self.restart is None else self.restart)


class PathsJob(EventJob):
    """A job for the paths model."""

    pages: Pages
    spec: PathsSpec = PathsSpec()
    fit: PathsFit = PathsFit()
