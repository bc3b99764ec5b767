"""How the messages were assigned, as far as the data show, and so which effects may be called causal."""

from typing import Literal

from pydantic import BaseModel

Basis = Literal[
    "random",  # compared within periods, among customers who do not differ
    "untimed",  # the recipients do not differ, but it seldom went out beside an alternative
    "unpaired",  # the same, and no customer both got and missed it
    "adjusted",  # the recipients differ, but only in what the model has as covariates
    "targeted",  # the recipients differ in something else
    "separated",  # a covariate all but decides who got it
    "unchecked",  # unpaired, and the job has no column of customers on which to compare the recipients
]
CONFOUNDED: tuple[Basis, ...] = ("targeted", "separated", "unchecked")


class Difference(BaseModel, frozen=True):
    """One trait on which those who got a component, or a message, differ from those who did not."""

    trait: str  # a column, or a summary of the earlier sends
    is_column: bool
    is_adjusted: bool  # whether the model has it, or has what explains the difference
    description: str  # a clause for the reader, with the values on both sides


class Verdict(BaseModel, frozen=True):
    """What the comparison of one component, or of the messages as wholes, rests on."""

    basis: Basis
    differences: list[Difference] = []  # the largest first

    @property
    def is_confounded(self) -> bool:
        """Whether the model cannot tell the effect from the differences between recipients."""
        return self.basis in CONFOUNDED


class Assignment(BaseModel, frozen=True):
    """The verdicts on a campaign. Its field names are those of assignment.json."""

    components: dict[str, Verdict]  # by term
    messages: Verdict
    columns: list[str]  # on which the recipients were compared
    within_periods: list[str]  # the traits that differ among the sends of one period; the policy's value needs none

    @property
    def confounded(self) -> list[str]:
        """The terms whose effects are withheld."""
        return [term for term, verdict in self.components.items() if verdict.is_confounded]
