"""The questions to a finished run: each customer's segment, probabilities for any message, and best message."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sojourn.modelling import totals
from sojourn.modelling.model import Result, Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.messages.fitted.draws import effect_draws
from sojourn.models.messages.fitted.fitted import Fitted, MessagesSummary
from sojourn.models.messages.fitted.occasions import EffectDraws, Occasions
from sojourn.models.messages.inputs.tables import tables
from sojourn.models.messages.predict.changes import changed_rows
from sojourn.models.messages.predict.next_send import next_sends
from sojourn.models.messages.predict.notes import Notes
from sojourn.models.messages.predict.options import MessagesWhatIfOptions, NextSendOptions
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.tables import Table
from sojourn.statistics.arrays import Floats


def predictor(job: MessagesJob, run: Stored) -> Predictor:
    """The questions that this run answers, and the tables that they read."""
    fitted = Fitted.load(run.result.files)
    answers = Answers(job, fitted, run.result)
    questions: dict[str, Question] = {
        "predict": Question(NextSendOptions, answers.predict),
        "best": Question(NextSendOptions, answers.best),
        "what_if": Question(MessagesWhatIfOptions, answers.what_if),
        totals.QUESTION: Question(MessagesWhatIfOptions, answers.what_if_totals, combine=_totals_with_notes),
    }
    ignored = [] if fitted.memory else ["sends"]
    return Predictor(_question_tables(job, fitted), questions, fitted.encoding.designs, ignored)


@dataclass(frozen=True)
class Answers:
    """The function behind each question, for one fitted model."""

    job: MessagesJob
    fitted: Fitted
    result: Result[MessagesSummary]

    def predict(self, rows: Partition, options: NextSendOptions) -> pd.DataFrame:
        """For each customer and message, the chance of reaching each stage, and whether the last is the highest."""
        occasions = next_sends(self.job, self.fitted, rows, options.at)
        probabilities = _reach_probabilities(occasions)
        is_best = probabilities[-1].argmax(axis=1)[:, None] == np.arange(len(occasions.messages))
        table = self._table(rows, occasions, probabilities).assign(best=is_best.ravel())
        return self._with_note(table, self._notes.on_choice() + self._notes.on_time(options))

    def best(self, rows: Partition, options: NextSendOptions) -> pd.DataFrame:
        """One row for each customer, with the message most likely to reach the last stage."""
        table = self.predict(rows, options)
        is_best = table.pop("best")
        return table[is_best].reset_index(drop=True)

    def what_if(self, rows: Partition, options: MessagesWhatIfOptions) -> pd.DataFrame:
        """As `predict`, with new values in columns of the messages or the customers, and the change in each chance.

        A message keeps its residual, so that only the change shows. A new history may give a new segment.
        """
        before, after = self._before_and_after(rows, options)
        probabilities = _reach_probabilities(after)
        differences = probabilities - _reach_probabilities(before)
        table = self._table(rows, after, probabilities)
        names = set_apart((f"{stage}_change" for stage in self._stage_columns), self._stage_columns)
        for name, difference in zip(names, differences, strict=True):
            table[name] = difference.ravel()
        return self._with_note(table, self._notes.on_confounding(options) + self._notes.on_time(options))

    def what_if_totals(self, rows: Partition, options: MessagesWhatIfOptions) -> pd.DataFrame:
        """How many customers would reach each stage before and after a change, by message, with 95% intervals.

        The total with no message is the mean of the others: each customer gets one of the messages at random.
        """
        before, after = self._before_and_after(rows, options)
        names = rows["messages"]["message"].tolist()
        reach = np.array(
            [[side.expected_reach(self._draws, message) for message in range(len(names))] for side in (before, after)]
        )  # (before and after, messages, 1 + draws, stages)
        if self._notes.on_confounding(options):
            reach[1] = np.nan
        by_group = [("", reach.mean(axis=1)), *zip(names, reach.swapaxes(0, 1), strict=True)]
        sums = totals.stacked(
            totals.sums_of(stage, sides[0, :, number], sides[1, :, number], group)
            for number, stage in enumerate(self.fitted.encoding.stages)
            for group, sides in by_group
        )
        return sums.assign(note=" ".join(self._notes.on_totals(options, after)))

    def _before_and_after(self, rows: Partition, options: MessagesWhatIfOptions) -> tuple[Occasions, Occasions]:
        before = next_sends(self.job, self.fitted, rows, options.at)
        changed = changed_rows(self.job.spec, self.fitted.encoding, rows, options)
        return before, replace(next_sends(self.job, self.fitted, changed, options.at), originals=rows["messages"])

    def _with_note(self, table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        """The table, with a column `note` if there is something to say."""
        (name,) = set_apart(["note"], self._stage_columns)
        return table.assign(**{name: " ".join(notes)}) if notes else table

    @cached_property
    def _notes(self) -> Notes:
        return Notes.load(self.job, self.fitted, self.result.files)

    @cached_property
    def _draws(self) -> EffectDraws:
        return effect_draws(self.fitted, self.result.posterior, self.result.files)

    @property
    def _stage_columns(self) -> list[str]:
        return set_apart(self.fitted.encoding.stages, ["segment", "best"])

    def _table(self, rows: Partition, occasions: Occasions, probabilities: Floats) -> pd.DataFrame:
        """A row for each customer and message, with a column of probabilities for each stage."""
        stages, customers, messages = probabilities.shape
        table = pd.DataFrame(
            {
                "customer": rows["customers"]["customer"].repeat(messages).array,
                "segment": occasions.segment.repeat(messages) + 1,
                "message": rows["messages"]["message"].take(np.tile(np.arange(messages), customers)).array,
            }
        )
        table[self._stage_columns] = probabilities.reshape(stages, -1).T
        return table


def _totals_with_notes(sums: pd.DataFrame) -> pd.DataFrame:
    """The totals of all shards. The note is the same in each, since it depends on no customer."""
    return totals.summarise(sums).assign(note=sums["note"].iloc[0])


def _question_tables(job: MessagesJob, fitted: Fitted) -> dict[str, Table]:
    """The job's tables, with each covariate required where the fit found it. The sends only give the memory terms."""
    read = tables(job)
    for name, origin in fitted.encoding.origins.items():
        if origin != "sends":
            columns = read[origin].columns
            read[origin] = replace(read[origin], columns=columns | {name: replace(columns[name], optional=False)})
    if fitted.memory:
        read["sends"] = replace(read["sends"], optional=True)
    else:
        del read["sends"]
    return read


def _reach_probabilities(occasions: Occasions) -> Floats:
    """The probability of reaching each stage, with shape (stages, customers, messages)."""
    return np.stack([occasions.reach_probabilities(message) for message in range(len(occasions.messages))], axis=-1)
