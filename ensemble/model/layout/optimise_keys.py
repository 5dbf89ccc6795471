"""What is to be chosen, and to what end: the layout of [optimise]."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, StrictInt, model_validator

from ensemble.errors import InputError
from ensemble.model.layout.document import Names, Number, Strict

MOST_INTERVALS = 512


class ChoiceKeys(Strict):
    """One entry of `choose`. A bound may be a date; without a range, it has the parameter's own."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, given: object) -> object:
        """A pair of bounds stands for its range."""
        return {"range": given} if isinstance(given, list | tuple) else given

    range: Annotated[list[object], Field(min_length=2, max_length=2)] | None = None
    over_time: StrictBool = False


class OptimiseKeys(Strict):
    """The keys of [optimise]."""

    minimise: str | None = None
    maximise: str | None = None
    subject_to: Names = []
    across: Literal["baseline", "draws"] = "baseline"
    choose: Annotated[dict[str, ChoiceKeys], Field(min_length=1)]
    combine: StrictBool = False
    starts: Annotated[StrictInt, Field(ge=1, le=256)] | None = None
    intervals: Annotated[StrictInt, Field(ge=1, le=MOST_INTERVALS)] | None = None
    tolerance: Annotated[Number, Field(ge=1e-8, le=1e-2)] = 1e-5

    @model_validator(mode="after")
    def _has_one_objective(self) -> "OptimiseKeys":
        if bool(self.minimise) == bool(self.maximise):
            raise InputError(
                '[optimise] takes either `minimise` or `maximise`, such as "cases@365".'
            )
        return self
