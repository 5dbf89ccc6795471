"""The layout of a model file."""

import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from ensemble.errors import InputError
from ensemble.expressions.series import Between
from ensemble.model.layout.dates import read_date
from ensemble.model.layout.document import Names, Number, Sections, Strict
from ensemble.model.layout.frames import IndexedTable
from ensemble.model.layout.parameters import Entry
from ensemble.model.layout.time_keys import TimeKeys

FORMAT = 1


class Joint(Entry):
    """A factor, 1 at baseline, that multiplies several parameters together."""

    scales: Annotated[Names, Field(min_length=1)]


class Control(Strict):
    """A strategy: at strength s it multiplies parameters by 1 - s or 1 + s."""

    lower: Names = []
    raise_: Names = Field([], alias="raise")
    description: str = ""

    @model_validator(mode="after")
    def _acts(self) -> "Control":
        if not self.lower and not self.raise_:
            raise InputError("A control needs `lower` or `raise`, with the parameters it moves.")
        if both := set(self.lower) & set(self.raise_):
            raise InputError(f"A control cannot both lower and raise {min(both)}.")
        return self

    @property
    def directions(self) -> dict[str, int]:
        """Each parameter that it moves, with -1 for down and 1 for up."""
        return dict.fromkeys(self.lower, -1) | dict.fromkeys(self.raise_, 1)


class SeriesEntry(TimeKeys):
    """Values over time, from lists or from a table."""

    times: list[object] | None = None
    values: list[object] | None = None
    table: IndexedTable | None = None
    column: str | None = None
    between: Between = "linear"
    period: Annotated[Number, Field(gt=0)] | None = None
    unit: str = ""
    description: str = ""


class EventEntry(Strict):
    """Something that happens at a time, or when a condition turns true."""

    at: object = None
    every: object = None
    until: object = None
    when: object = None
    once: bool = False
    at_start: bool = False
    delay: object = None
    persistent: bool = True
    priority: object = None
    ties: Literal["in order", "fail"] = "in order"
    values_from: Literal["execution", "trigger"] = "execution"
    set: dict[str, object] = {}
    move: dict[str, object] = {}
    add: dict[str, object] = {}
    description: str = ""

    @model_validator(mode="after")
    def _is_whole(self) -> "EventEntry":
        if (self.at is None) == (self.when is None) or self.at == []:
            raise InputError('An event has either `at`, a time, or `when`, such as "I > 500".')
        if self.when is None:
            other_kind = "when"
            other_keys = {"once", "at_start", "delay", "persistent", "values_from"}
        else:
            other_kind = "at"
            other_keys = {"every", "until"}
        if misplaced := sorted(self.model_fields_set & other_keys):
            raise InputError(f"`{misplaced[0]}` goes with `{other_kind}`.")
        if not (self.set or self.move or self.add):
            raise InputError(
                'An event needs `set` or `move`, as in set = { S = "0.5 * S" }, or else `add`.'
            )
        return self


class StartEntry(Strict):
    """Where each draw begins, in place of the values in [states]."""

    at: Literal["equilibrium", "cycle"]
    with_: dict[str, object] = Field({}, alias="with")
    period: object = None


class ModelFile(Strict):
    """The keys of a model file. docs/model-files.md describes each."""

    format: int = FORMAT
    name: str = ""
    description: str = ""
    source: str = ""
    note: str = ""
    infected: Names = []
    concentrations: Names = []
    start_date: Annotated[datetime.date | None, BeforeValidator(read_date)] = None
    period: object = None
    strata: dict[str, object] = {}
    states: dict[str, Entry]
    start: StartEntry | None = None
    parameters: dict[str, Entry] = {}
    joint: dict[str, Joint] = {}
    definitions: dict[str, object] = {}
    series: dict[str, SeriesEntry] = {}
    events: dict[str, EventEntry] = {}
    flows: dict[str, object] = {}
    equations: dict[str, object] = {}
    new_infections: dict[str, object] = {}
    hosts: dict[str, Names] = {}
    controls: dict[str, Control] = {}
    scenarios: dict[str, Sections] = {}
    study: Sections = {}


def check_format(data: Sections, newest: int, what: str) -> None:
    """Refuse a newer format. This comes first, since it may hold keys unknown to us."""
    version = data.get("format", newest)
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"This {what} has format {version}, from a newer malaria-ensemble. "
            f"This release reads formats up to {newest}: upgrade it."
        )
