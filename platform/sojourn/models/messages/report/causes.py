"""What the report says of how the messages were assigned, and so of which effects are causal."""

from collections.abc import Iterator, Mapping

import pandas as pd

from sojourn.models.messages.evaluate.targeting.wording import reason
from sojourn.models.messages.fitted.assignment import Assignment, Basis
from sojourn.models.messages.fitted.fitted import ASSIGNMENT
from sojourn.report.parts import Section
from sojourn.report.sections import listed
from sojourn.schemas.messages import MessagesJob

MAX_EXPLAINED = 3  # withheld components that get a finding each
MAX_ROWS = 30
READINGS: dict[Basis, str] = {
    "random": "an effect",
    "untimed": "an association",
    "unpaired": "an association",
    "adjusted": "an adjusted association",
    "targeted": "withheld",
    "separated": "withheld",
    "unchecked": "withheld",
}


def assignment_of(files: Mapping[str, bytes]) -> Assignment | None:
    """The run's verdicts, which a run of format 1 lacks."""
    return ASSIGNMENT.read(files) if ASSIGNMENT.is_in(files) else None


def is_causal(job: MessagesJob, assignment: Assignment | None, term: str) -> bool:
    """Whether a component's estimate may be called its effect."""
    return job.spec.randomised is not False and assignment is not None and assignment.components[term].basis == "random"


def term_labels(assignment: Assignment | None) -> dict[str, str]:
    """The marked labels, for charts, of the terms whose effects are withheld."""
    return {term: f"{term} †" for term in assignment.confounded} if assignment else {}


def assignment_findings(job: MessagesJob, assignment: Assignment | None, terms: list[str]) -> Iterator[str]:
    """What is withheld and why, and then how to read the figures of the other component `terms`."""
    if assignment is None:
        if terms:
            yield (
                "This run is older than the test for targeting across the whole campaign, so those figures are "
                "associations. Run the job again to learn whether they are effects."
            )
        return

    for term in assignment.confounded[:MAX_EXPLAINED]:
        yield (
            f"The effect of {term} cannot be told from the differences between those who got it and those who did "
            f"not, and is withheld: {reason(assignment.components[term])}."
        )
    if others := assignment.confounded[MAX_EXPLAINED:]:
        yield f"For the same kind of reason, nothing is said of {listed(others)}."
    if assignment.messages.is_confounded and not assignment.confounded:
        yield (
            "Which message is best cannot be told from the differences between their recipients: "
            f"{reason(assignment.messages)}."
        )

    def with_basis(*bases: Basis) -> list[str]:
        return [term for term in terms if assignment.components[term].basis in bases]

    if adjusted := with_basis("adjusted"):
        traits = [one.trait for term in adjusted for one in assignment.components[term].differences]
        yield (
            f"The recipients of {listed(adjusted)} differ from the others in {listed(list(dict.fromkeys(traits)))}. "
            "The figures are adjusted for the model's covariates, and are effects only if nothing else guided the "
            "targeting."
        )
    if untimed := with_basis("untimed", "unpaired"):
        yield (
            f"The figures for {listed(untimed)} mostly compare sends of different periods, or at different points of a "
            "series. They are associations, which include whatever else changed in between."
        )
    if (random := with_basis("random")) and job.spec.randomised is False:
        yield f"The job says that messages were not randomised, so the figures for {listed(random)} are associations."
    elif random and not job.spec.randomised:
        subject = "The components' figures" if random == terms else f"The figures for {listed(random)}"
        checked = "Their recipients do not clearly differ in the job's columns; targeting on others cannot be seen."
        unchecked = "The job has no column of customers on which to check that."
        caveat = checked if assignment.columns else unchecked
        yield f"{subject} are effects if messages were assigned at random. {caveat}"


def assignment_section(job: MessagesJob, assignment: Assignment | None) -> Iterator[Section]:
    """A table of the verdicts."""
    if assignment is None or not assignment.components:
        return
    rows = []
    for term, verdict in list(assignment.components.items())[:MAX_ROWS]:
        if verdict.basis != "random":
            rows.append((term, READINGS[verdict.basis], reason(verdict)))
        elif job.spec.randomised is False:
            rows.append((term, READINGS["untimed"], "the job says that messages were not randomised"))
        else:
            rows.append((term, READINGS["random"], "it went out beside alternatives, to like customers"))
    text = (
        "The recipients of each component were compared with the others, over the whole campaign and within periods, "
        f"on {listed([*assignment.columns, 'their earlier sends and responses'])}."
    )
    table = pd.DataFrame(rows, columns=["component", "its estimate is", "because"])
    yield Section("Were the messages assigned at random?", [text], table=table)
