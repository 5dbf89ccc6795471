"""The names that a model file declares, and the strata of each."""

from typing import NamedTuple

from ensemble.errors import InputError, require
from ensemble.expressions.evaluation import read_expression
from ensemble.expressions.nodes import names_in
from ensemble.expressions.parser import is_name, plain
from ensemble.model.equations.strata import Strata, labels_of, split
from ensemble.model.layout.document import Document
from ensemble.model.layout.parameters import Entry
from ensemble.model.layout.schema import ModelFile

MAX_NAMED_STATES = 2_000
MAX_STATES = 20_000  # with every element counted
MAX_ELEMENTS = 4_000_000  # of one array
MAX_NAMES = 20_000


class GivenLine(NamedTuple):
    """What a line of [states] or [parameters] gives to a name, or to some of its elements."""

    section: str
    key: str  # as it is written
    name: str
    subscripts: tuple[str, ...]
    entry: Entry

    @property
    def target(self) -> str:
        """The name with its subscripts."""
        return f"{self.name}[{','.join(self.subscripts)}]" if self.subscripts else self.name


def names_of(file: ModelFile, section: str) -> tuple[str, ...]:
    """The distinct names in a section, without their subscripts."""
    return tuple(dict.fromkeys(split(key)[0] for key in getattr(file, section)))


def check_names(file: ModelFile, document: Document) -> None:
    """Refuse a name that cannot be one, or that has two meanings."""
    if not 0 < len(names_of(file, "states")) <= MAX_NAMED_STATES:
        raise document.error(f"A model names from 1 to {MAX_NAMED_STATES:,} states.", "states")
    seen: dict[str, tuple[str, bool]] = {}
    for section in ("states", "parameters", "joint", "definitions", "series"):
        for written in getattr(file, section):
            name, subscripts = split(written)
            problem = ""
            piece = section, bool(subscripts)
            if not is_name(name) or piece == ("joint", True):
                problem = "cannot be a name. Use letters, digits and _, starting with a letter"
            elif name in ("t", "time"):
                problem = "stands for time. Choose another name"
            elif subscripts and not file.strata:
                problem = (
                    'has brackets, but there are no strata. Add [strata] with age = ["a", "b"]'
                )
            elif name in seen and not (subscripts and seen[name] == piece):
                problem = f"is in [{seen[name][0]}] already. Give each name one meaning"
            if problem:
                raise document.error(f"'{written}' {problem}.", section, written)
            seen[name] = piece
    if len(seen) > MAX_NAMES:
        raise document.error(f"A model may have {MAX_NAMES:,} names.")


def strata_of(file: ModelFile, document: Document) -> Strata:
    """The strata, with the arrays that [states] and [parameters] declare."""
    listed = []
    for written, given in file.strata.items():
        with document.at("strata", written):
            listed.append((plain(written), labels_of(plain(written), given)))
    strata = Strata(listed=tuple(listed))
    for section in ("states", "parameters"):
        keys = {key: split(key) for key in getattr(file, section)}
        # A declaration names only strata. Any other line with brackets is for some elements.
        for key in sorted(keys, key=lambda key: not set(keys[key][1]) <= set(strata.labels)):
            with document.at(section, key):
                strata = _declared(strata, *keys[key])
    count = sum(map(strata.size, names_of(file, "states")))
    if count > MAX_STATES:
        message = f"This model has {count:,} states, and the limit is {MAX_STATES:,}. Merge labels."
        raise document.error(message, "states")
    return strata


def _declared(strata: Strata, name: str, subscripts: tuple[str, ...]) -> Strata:
    if name in strata.axes:
        if strata.numbers(name, subscripts).ndim == len(subscripts):
            raise InputError(f"{name} is declared twice. Keep one of them.")
        return strata
    for stratum in subscripts:
        try:
            require("stratum", stratum, strata.labels)
        except InputError as error:
            example = f"{name}[{next(iter(strata.labels))}]"
            raise InputError(f'{error} Declare {name} by its strata, as in "{example}".') from None
    strata = strata.with_array(name, subscripts)
    if (size := strata.size(name)) > MAX_ELEMENTS:
        raise InputError(f"{name} has {size:,} elements, and the limit is {MAX_ELEMENTS:,}.")
    return strata


def is_expression(value: object) -> bool:
    """Whether a value is text that names other quantities."""
    return isinstance(value, str) and bool(set(names_in(read_expression(value))) - {"pi"})


def givens(file: ModelFile, document: Document, strata: Strata) -> list[GivenLine]:
    """Every line of [parameters] and [states], those for whole arrays first."""
    lines = []
    for section in ("parameters", "states"):
        in_section = []
        for key, entry in getattr(file, section).items():
            with document.at(section, key):
                name, subscripts = split(key)
                line = GivenLine(section, key, name, subscripts, entry.beside(document.origin))
                in_section += _by_element(line, strata)
        lines += sorted(in_section, key=lambda x: sum(s not in strata.labels for s in x.subscripts))
    return lines


def _by_element(given: GivenLine, strata: Strata) -> list[GivenLine]:
    """The line, with one more for each expression that stands within its list."""
    more = []
    free = [k for k, x in enumerate(given.subscripts) if x in strata.labels]

    def numbers(value: object, place: tuple[int, ...]) -> object:
        if isinstance(value, list) and len(place) < len(free):
            return [
                x if isinstance(x, float) else numbers(x, (*place, k)) for k, x in enumerate(value)
            ]
        if not place or len(place) < len(free) or not is_expression(value):
            return value
        labels = list(given.subscripts)
        for axis, k in zip(free, place, strict=True):
            choices = strata.labels[labels[axis]]
            # Too long a list is refused later, with its values.
            labels[axis] = choices[min(k, len(choices) - 1)]
        more.append(given._replace(subscripts=tuple(labels), entry=Entry(value=value)))
        return 0

    entry = given.entry.model_copy(update={"value": numbers(given.entry.value, ())})
    return [given._replace(entry=entry), *more]
