"""The description of a study: an experiment file, or a model's own [study]."""

from datetime import date
from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator, Field, StrictInt, create_model, model_validator

from ensemble.errors import InputError, require
from ensemble.expressions.evaluation import read_number
from ensemble.expressions.parser import DATE
from ensemble.model.layout.document import Document, Names, Number, Sections, Strict, listed
from ensemble.model.layout.frames import IndexedTable, Table
from ensemble.model.layout.observations import FitKeys, Targets
from ensemble.model.layout.optimise_keys import OptimiseKeys
from ensemble.model.layout.parameters import Entry, Kind
from ensemble.model.layout.schema import Control, StartEntry
from ensemble.model.model import Model
from ensemble.sensitivity.methods import METHODS, NAMES

FORMAT = 1
SAMPLERS = ("sobol", "lhs", "random", "grid")
STOCHASTIC = ("auto", "exact", "leap")
MOST_RUNS = 10**8
ENGINES = ("fast", "plain", "diffrax")


def _among(kind: str, valid: tuple[str, ...]) -> BeforeValidator:
    return BeforeValidator(lambda name: require(kind, str(name).lower(), valid))


def _time(given: object) -> float | str:
    """A number, or a date as text: only the model knows which time that is."""
    dated = isinstance(given, date) or (isinstance(given, str) and DATE.fullmatch(given.strip()))
    return str(given) if dated else read_number(given)


_Methods = Annotated[list[Annotated[str, _among("method", NAMES)]], BeforeValidator(listed)]
# Each method declares its own keys. mypy cannot follow how they are gathered here.
if TYPE_CHECKING:

    class _MethodKeys(Strict): ...

else:
    _OWN_KEYS = tuple(method.own_keys for method in METHODS if method.own_keys is not Strict)
    _MethodKeys = create_model("Keys", __base__=_OWN_KEYS)


class Sweep(Strict):
    """The values that one parameter takes in a sweep."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, given: object) -> object:
        """A pair of numbers stands for its range."""
        return {"range": given} if isinstance(given, list | tuple) else given

    range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    points: Annotated[StrictInt, Field(ge=2, le=10**6)] = 41
    log: bool = False


class Economics(Strict):
    """Which outputs a decision weighs against each other, and what it may spend."""

    cost: str
    burden: str | None = None
    benefit: str | None = None
    threshold: Annotated[Number, Field(ge=0)] | None = None
    budget: Number | None = None
    currency: Annotated[str, Field(max_length=20)] | None = None
    burden_unit: Annotated[str, Field(max_length=40)] | None = None

    @model_validator(mode="after")
    def _has_one_outcome(self) -> "Economics":
        if not self.cost or bool(self.burden) == bool(self.benefit):
            raise InputError(
                "[economics] takes a `cost`, and either `burden`, where less is better, or "
                "`benefit`, where more is."
            )
        return self

    @property
    def outputs(self) -> list[str]:
        """The cost, and then the burden or the benefit."""
        return [self.cost, self.burden or self.benefit or ""]


class _CommonKeys(Strict):
    description: str = ""
    outputs: Names | None = None
    methods: _Methods = ["local", "sobol"]
    samples: Annotated[StrictInt, Field(ge=2, le=2**30)] = 1024
    precision: Annotated[Number, Field(gt=0, lt=1)] | None = None
    max_samples: Annotated[StrictInt, Field(ge=2, le=2**30)] | None = None
    seed: Annotated[StrictInt, Field(ge=0, lt=2**32 - 1)] = 0
    sampler: Annotated[str, _among("sampler", SAMPLERS)] | None = None
    until: Annotated[float | str, BeforeValidator(_time)] | None = None
    points: StrictInt = 121
    distribution: Kind | None = None
    percent: Annotated[Number, Field(gt=0)] | None = None
    constraints: Names = []
    groups: dict[str, Names] = {}
    elements: Names | None = None
    wrt: Names | None = None
    correlations: dict[str, Number] | None = None
    targets: Targets | None = None
    strategies: Names = []
    strength: Annotated[Number, Field(gt=0)] = 0.1
    sweep: dict[str, Sweep] = {}
    compare: list[str] | dict[str, Sections] | None = None
    cross: bool | None = None
    runs: Annotated[StrictInt, Field(ge=2, le=MOST_RUNS)] | None = None
    stochastic: Annotated[str, _among("kind of run", STOCHASTIC)] | None = None
    solver: str = "auto"
    rtol: Number = 1e-7
    atol: Number | None = None
    engine: Annotated[str, _among("engine", ENGINES)] | None = None


class Study(_MethodKeys, _CommonKeys):
    """The keys that a model file's [study] may hold too, with those of each method."""


class Experiment(Study):
    """The keys of an experiment file."""

    format: int = FORMAT
    name: str = ""
    model: str = ""
    scenario: str | None = None
    infected: Names = []
    parameter_table: str | None = None
    parameters: dict[str, Entry] = {}
    controls: dict[str, Control] = {}
    draws: Table | None = None
    fit: FitKeys | None = None
    start: StartEntry | None = None
    districts: IndexedTable | None = None
    add_up: Names | None = None
    combine: bool | None = None
    economics: Economics | None = None
    optimise: OptimiseKeys | None = None


class _StudySection(Strict):
    study: Study


def default_study(model: Model) -> Study:
    """The model's own study. Outputs that it does not name follow from what the model has."""
    document = Document({"study": model.file.study}, model.document.origin, model.document.text)
    study = document.validated(_StudySection).study
    if study.outputs is not None:
        return study
    system = model.system
    watched = ["infected"] if "infected" in system.observables else list(system.states)
    if (system.timed or system.events) and not system.period:
        outputs = [f"{name}@{kind}" for name in watched for kind in ("mean", "max")]
    else:
        settled = "cycle_mean" if system.period else "equilibrium"
        outputs = ["R0"] if system.has_r0 else [f"{name}@{settled}" for name in watched]
        if study.until:
            outputs += [f"{name}@max" for name in watched]
    return study.model_copy(update={"outputs": outputs})
