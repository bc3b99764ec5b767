"""What the reader of an answer must know: which inputs had no bearing on it, and how far it is causal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.messages.evaluate.targeting.wording import reason
from sojourn.models.messages.fitted.assignment import Assignment, Verdict
from sojourn.models.messages.fitted.fitted import ASSIGNMENT, CELL_DRAWS, Fitted
from sojourn.models.messages.fitted.occasions import Occasions
from sojourn.models.messages.inputs.formulas import formula_columns
from sojourn.models.messages.predict.options import MessagesWhatIfOptions, NextSendOptions
from sojourn.schemas.errors import quoted
from sojourn.schemas.messages import MessagesJob

ROUNDING = 1e-9


@dataclass(frozen=True)
class Notes:
    """The sentences for a `note` column. None depends on the customers, so every shard has the same."""

    job: MessagesJob
    fitted: Fitted
    assignment: Assignment | None  # a run of format 1 has none
    lacks_cell_draws: bool

    @classmethod
    def load(cls, job: MessagesJob, fitted: Fitted, files: Mapping[str, bytes]) -> Self:
        """The notes of the run with these files."""
        assignment = ASSIGNMENT.read(files) if ASSIGNMENT.is_in(files) else None
        return cls(job, fitted, assignment, bool(fitted.effects.cell.size) and not CELL_DRAWS.is_in(files))

    def on_time(self, options: NextSendOptions) -> list[str]:
        """That `at` was given to a fit in which time plays no part."""
        if options.at is None or self.fitted.memory:
            return []
        return ["`at` has no bearing, since this fit has no terms for earlier sends."]

    def on_choice(self) -> list[str]:
        """That messages cannot be ranked, since their recipients differed."""
        if self.assignment and (self.assignment.confounded or self.assignment.messages.is_confounded):
            return ["Messages were not assigned at random, so their ranking may only reflect who got them."]
        return []

    def on_confounding(self, options: MessagesWhatIfOptions) -> list[str]:
        """That a change acts through a coefficient which is not an effect."""
        return [
            f'The change is not the effect of "{name}", which is confounded with who got it: {reason(verdict)}.'
            for name, verdict in self._verdicts(options).items()
            if verdict.is_confounded
        ]

    def on_totals(self, options: MessagesWhatIfOptions, after: Occasions) -> list[str]:
        """All that bears on the totals of a what-if."""
        if confounding := self.on_confounding(options):
            return [*confounding, "So the totals after it are withheld."]
        verdicts = self._verdicts(options)
        is_doubted = self.job.spec.randomised is False or self.assignment is None
        causal = {name for name, verdict in verdicts.items() if verdict.basis == "random" and not is_doubted}
        notes = self.on_choice() + self.on_time(options)
        if others := sorted(options.columns - causal):
            notes.append(f"Nothing shows that {quoted(others)} varied at random, so the change is an association.")
        if beyond := self._extrapolated(after):
            notes.append(f"No fitted message had such a value of {quoted(beyond)}, so the totals extrapolate.")
        if self.fitted.effects.message.size and not after.has_residual.all():
            notes.append("The intervals leave out the unknown residuals of messages that the fit never saw.")
        if self.lacks_cell_draws:
            notes.append("This run stored no draws of the residuals by segment, so the intervals are approximate.")
        return notes

    def _verdicts(self, options: MessagesWhatIfOptions) -> dict[str, Verdict]:
        """For each changed column of the messages, the gravest verdict on what it enters."""
        if self.assignment is None:
            return {}
        encoding = self.fitted.encoding
        design = encoding.components.design
        verdicts = {}
        for name in sorted(options.columns):
            if name in formula_columns(self.job.spec, "components"):
                own = [self.assignment.components[term] for term in design.terms if name in design.uses(term)]
                verdicts[name] = max(own, key=lambda verdict: (verdict.is_confounded, verdict.basis != "random"))
            elif encoding.origins.get(name) == "messages":
                verdicts[name] = self.assignment.messages
        return verdicts

    def _extrapolated(self, after: Occasions) -> list[str]:
        """The components that some message has beyond the range of those that were fitted."""
        seen = self.fitted.encoding.message_features[:, 1:]
        is_beyond = (after.components < seen.min(axis=0) - ROUNDING) | (after.components > seen.max(axis=0) + ROUNDING)
        return [self.fitted.encoding.components.terms[term] for term in np.flatnonzero(is_beyond.any(axis=0))]
