"""The questions that a fitted model answers, and their options."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from typing_extensions import TypeVar

from sojourn.modelling.design import BadValueError, Design
from sojourn.modelling.shards import Partition
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.tables import Table


class Options(BaseModel):
    """The options of a question that has none. A subclass adds fields, and the docstring under each is its help."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


OptionsT = TypeVar("OptionsT", bound=Options, default=Any)


Found = dict[str, set[str]]  # names of things, by their kind; those of shards add up


@dataclass(frozen=True)
class Review(Generic[OptionsT]):
    """A check of a question's input that no single shard can make, such as whether some row has a given name.

    Attributes:
        find: What one shard's rows hold.
        judge: From what all shards hold, the warnings. It may raise an `InputError`.
    """

    find: Callable[[Partition, OptionsT], Found]
    judge: Callable[[Found, OptionsT], list[str]]


@dataclass(frozen=True)
class Question(Generic[OptionsT]):
    """One question. It is called with a shard's rows and with its options as keywords.

    Attributes:
        options: The type of its options.
        answer: The answer for some rows. The first line of its docstring is the question's help.
        combine: For a question about all the rows together: its answer, from the shards' `answer`s one below another.
        review: A check of all the rows, which comes before any answer.
        unread: Those of the predictor's tables that it does not read. New data of such tables alone are refused.
    """

    options: type[OptionsT]
    answer: Callable[[Partition, OptionsT], pd.DataFrame]
    combine: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    review: Review[OptionsT] | None = None
    unread: Sequence[str] = ()

    @staticmethod
    def of(function: Callable[..., pd.DataFrame]) -> "Question":
        """Wrap a plain function of the rows and keywords, whose values go unchecked. A `Question` is left as it is."""
        if isinstance(function, Question):
            return function
        fields: dict[str, Any] = {}
        config = ConfigDict(extra="forbid")
        for parameter in list(inspect.signature(function).parameters.values())[1:]:
            if parameter.kind is parameter.VAR_KEYWORD:
                config["extra"] = "allow"
            else:
                fields[parameter.name] = (object, ... if parameter.default is parameter.empty else parameter.default)

        def answer(rows: Partition, options: Options) -> pd.DataFrame:
            return function(rows, **dict(options))

        answer.__doc__ = function.__doc__
        return Question(create_model("Options", __base__=Options, __config__=config, **fields), answer)

    @property
    def description(self) -> str:
        """What it computes, in a sentence."""
        function = getattr(self.answer, "func", self.answer)  # that of a partial
        return " ".join((inspect.getdoc(function) or "").partition("\n\n")[0].split())

    def validate(self, options: Mapping[str, object], name: str = "this question") -> OptionsT:
        """The options as their type, or an `InputError` that names the faulty one and suggests the right one."""
        try:
            return self.options.model_validate({key: _plain(value) for key, value in options.items()})
        except ValidationError as error:
            raise InputError(self._explain(error, name)) from None

    def __call__(self, rows: Partition, /, **options: object) -> pd.DataFrame:
        """The answer for these rows, once the options are validated."""
        validated = self.validate(options)
        if self.review:
            for warning in self.review.judge(self.review.find(rows, validated), validated):
                warnings.warn(warning, stacklevel=3)
        part = self.for_shard(rows, validated)
        return self.combine(part) if self.combine else part

    def for_shard(self, rows: Partition, options: OptionsT) -> pd.DataFrame:
        """One shard's part of the answer."""
        try:
            return self.answer(rows, options)
        except BadValueError as error:
            raise InputError(str(error)) from None

    def _explain(self, error: ValidationError, name: str) -> str:
        # A misspelt option also leaves the right one missing, so it is the one to mention.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        fields = self.options.model_fields
        remedy = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if not fault["loc"]:
            return f"{name}: {remedy}."
        option = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            return f'{name} has no option "{option}". {suggest(option, fields) or "It has none."}'
        meaning = " ".join((fields[option].description or "").split()) if option in fields else ""
        if fault["type"] == "missing":
            return f'{name} needs the option "{option}". {meaning}'.rstrip()
        return f'The option "{option}" has the value {fault["input"]!r}; {remedy}. {meaning}'.rstrip()


@dataclass(frozen=True)
class Predictor:
    """What a fitted model can be asked. The same function answers for one live visit and for each shard of a batch.

    Attributes:
        tables: What the questions read. A DataFrame given alone is the first table.
        questions: `predict`, `what_if` and whatever else the model has, each a `Question`.
        designs: Those of the fit. The pipeline warns of levels that new data have and these lack.
        ignored: Tables of the job that this fit's questions have no use for. They may be given, and are not read.
    """

    tables: dict[str, Table]
    questions: Mapping[str, Callable[..., pd.DataFrame]]
    designs: Sequence[Design] = ()
    ignored: Sequence[str] = ()

    def question(self, name: str) -> Question:
        """The question of that name, or an `InputError` that suggests one."""
        if name not in self.questions:
            raise InputError(f'This run cannot compute "{name}". {suggest(name, self.questions)}')
        return Question.of(self.questions[name])


def _plain(value: object) -> object:
    """Numbers often come out of a DataFrame, with numpy's types."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.number | np.bool_) else value
