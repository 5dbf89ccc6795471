"""What is known of a model's outputs: the layout of [fit] and [targets]."""

from typing import Annotated

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from ensemble.errors import InputError, require
from ensemble.expressions.evaluation import read_number
from ensemble.model.layout.document import Names, Number, Strict
from ensemble.model.layout.frames import IndexedTable
from ensemble.model.layout.time_keys import TimeKeys

# Each kind of noise, with the key of its setting.
SETTINGS = {
    "normal": "sd",
    "lognormal": "sigma",
    "poisson": "",
    "negative_binomial": "size",
    "binomial": "of",
}


def _noise(given: object) -> str:
    name = "_".join(str(given).lower().replace("-", " ").split())
    return require("noise", name.replace("log_n", "logn"), SETTINGS)


_Setting = Annotated[object, BeforeValidator(lambda x: x if isinstance(x, str) else _positive(x))]


def _positive(given: object) -> float | None:
    if given is not None and not (isinstance(given, int | float) and 0 < given < float("inf")):
        raise InputError(f"A noise's setting is a number above 0 or a name, not {given!r}.")
    return given and float(given)


class Observe(Strict):
    """What one column of the data measures, and with what noise."""

    model: str
    noise: Annotated[str, BeforeValidator(_noise)]
    sd: _Setting = None
    sigma: _Setting = None
    size: _Setting = None
    of: _Setting = None

    @model_validator(mode="after")
    def _has_its_setting(self) -> "Observe":
        its_key = SETTINGS[self.noise]
        for key in filter(None, SETTINGS.values()):
            if key != its_key and getattr(self, key) is not None:
                takes = f"`{its_key}`" if its_key else "no setting"
                raise InputError(f"{self.noise} noise takes {takes}, not `{key}`.")
        if its_key and self.setting is None:
            raise InputError(
                f"{self.noise} noise needs `{its_key}`: a number, parameter or column."
            )
        return self

    @property
    def setting(self) -> float | str | None:
        """The noise's one setting, if it has one."""
        return getattr(self, SETTINGS[self.noise], None)


class FitKeys(TimeKeys):
    """The keys of [fit]."""

    data: IndexedTable
    estimate: Annotated[Names, Field(min_length=1)]
    observe: Annotated[dict[str, Observe], Field(min_length=1)]
    starts: Annotated[StrictInt, Field(ge=1, le=256)] = 32
    walkers: Annotated[StrictInt, Field(ge=32, le=4096)] = 256
    ess: Annotated[StrictInt, Field(ge=100, le=100_000)] = 4000
    max_steps: Annotated[StrictInt, Field(ge=100, le=10**7)] = 20_000


def _number_or_heading(given: object) -> float | str:
    """A number, or else text that may head a column of the districts."""
    try:
        return read_number(given)
    except InputError:
        if isinstance(given, str) and any(letter.isalpha() for letter in given):
            return given.strip()
        raise


class Target(Strict):
    """The value that an output is to have, and the parameter that is adjusted to give it."""

    value: Annotated[float | str, BeforeValidator(_number_or_heading)]
    adjust: str
    between: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None


def _paired(given: object) -> object:
    """`R0 = 2` beside `adjust = "beta"` stands for `R0 = { value = 2, adjust = "beta" }`."""
    if not isinstance(given, dict) or all(isinstance(x, dict | Target) for x in given.values()):
        return given
    values = dict(given)
    adjust = values.pop("adjust", [])
    between = values.pop("between", None)
    adjust = adjust if isinstance(adjust, list | tuple) else [adjust]
    if len(adjust) != len(values):
        raise InputError('Adjust one parameter for each target: R0 = { value = 2, adjust = "a" }.')
    return {
        output: {"value": value, "adjust": name, "between": between}
        for (output, value), name in zip(values.items(), adjust, strict=True)
    }


Targets = Annotated[dict[str, Target], BeforeValidator(_paired)]
