"""The kinds of output, and reading their names: R0, i_h@equilibrium, log(I@max)."""

import re
from collections.abc import Iterable
from dataclasses import replace

from ensemble.errors import InputError, nearest, require, unknown
from ensemble.expressions.evaluation import read_number
from ensemble.expressions.parser import plain
from ensemble.model.equations.strata import base, split
from ensemble.model.equations.system import EFFECTIVE_NUMBER, System
from ensemble.model.layout import dates
from ensemble.model.outputs.at_time import AtTime
from ensemble.model.outputs.chance import Extinction, OutbreakProbability
from ensemble.model.outputs.cycle import CycleMaximum, CycleMean, CycleMinimum
from ensemble.model.outputs.equilibrium import EquilibriumValue
from ensemble.model.outputs.mean import Mean
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.peak import Maximum, TimeOfMaximum
from ensemble.model.outputs.per_host import PerHost, Protection, R0Without, TypeReproduction
from ensemble.model.outputs.r0 import R0, require_infections
from ensemble.model.outputs.series import Series
from ensemble.model.outputs.solution import Transform

KINDS: list[type[Output]] = [
    R0, TypeReproduction, R0Without, Protection, EquilibriumValue, Maximum, TimeOfMaximum, Mean,
    Series, CycleMean, CycleMaximum, CycleMinimum, AtTime, Extinction, OutbreakProbability,
]  # fmt: skip
_MOST_TRANSFORMS = 8  # logarithms and comparisons around one output


def by_suffix() -> dict[str, type[Output]]:
    """The kinds that are named by a word after the @."""
    return {kind.suffix: kind for kind in KINDS if kind.suffix}


def parse_outputs(texts: str | Iterable[str], system: System) -> tuple[Output, ...]:
    """The distinct outputs that these names stand for. One that the system lacks is refused."""
    listed = [texts] if isinstance(texts, str) else list(texts)
    if not listed:
        raise InputError("Name at least one output, such as R0 or I@max.")
    unique = dict.fromkeys(str(text).strip() for text in listed)
    return tuple(dict.fromkeys(x for text in unique for x in _by_stratum(text, system)))


def _by_stratum(text: str, system: System) -> list[Output]:
    """The output, or one for each label where it has a stratum's name, as I[age]@100 does."""
    match = re.fullmatch(r"(.*?)([^\W\d]\w*\s*\[[^][]*\])(\s*@.*)", plain(text), re.DOTALL)
    if not match:
        return [_parse(text, system)]
    before, subject, after = match.groups()
    require("state or definition", split(subject)[0], system.observables)
    each = system.strata.expanded(subject)
    pattern = text if set(split(subject)[1]) & set(system.strata.labels) else ""
    return [replace(_parse(before + x + after, system), pattern=pattern) for x in each]


def _parse(text: str, system: System) -> Output:
    name = plain(text)
    transforms: list[Transform] = []
    while len(transforms) < _MOST_TRANSFORMS:
        if match := re.fullmatch(r"(.+?)\s*([<>]=?)\s*([^<>()\]]+)", name):
            transforms.insert(0, Transform(operation=match[2], level=read_number(match[3])))
        elif match := re.fullmatch(r"log\s*\((.+)\)", name):
            transforms.insert(0, Transform(operation="log"))
        else:
            break
        name = match[1].strip()
    bare = _in_time(name, system) if "@" in name else _named(name, system)
    output = replace(bare, text=text, transforms=tuple(transforms))
    output.check(system)
    return output


def _in_time(name: str, system: System) -> Output:
    subject, _, when = (part.strip() for part in name.partition("@"))
    if subject == EFFECTIVE_NUMBER and system.has_rt:
        require_infections(name, system)
        if when != "series" and when[:1].isalpha():
            raise InputError("Rt is given at a time, as in Rt@50, or as Rt@series.")
    else:
        require("state or definition", base(subject), system.observables)
    kinds = by_suffix()
    if when in kinds:
        return kinds[when](text=name, subject=subject)
    if when[:1].isalpha() or not when:
        raise InputError(unknown("output", name, [f"{subject}@{w}" for w in (*kinds, "365")]))
    time = read_number(dates.numbered(when, system.start_date))
    if time < 0:
        raise InputError(f"{name}: time starts at 0.")
    return AtTime(text=name, subject=subject, time=time)


def _named(name: str, system: System) -> Output:
    known = {
        text: kind(text=text, subject=subject)
        for kind in KINDS
        for text, subject in kind.names(system).items()
    }
    if name in known:
        return known[name]
    if name == EFFECTIVE_NUMBER and system.has_rt:
        raise InputError("Say when: Rt@50 or Rt@series.")
    if base(name) in system.observables:
        raise InputError(f"Say when: {name}@equilibrium, {name}@365, {name}@max or {name}@series.")
    prefixes = tuple(kind.prefix for kind in KINDS if issubclass(kind, PerHost))
    if name.startswith(prefixes) and not system.hosts:
        raise InputError(f"{name} needs [hosts] in the model, with each host's states.")
    if name.upper() in ("RO", "R_0"):
        raise InputError(f"Unknown output '{name}'. Did you mean 'R0'?")
    state = nearest(name, system.observables)
    if state and not nearest(name, known):
        raise InputError(f"Unknown output '{name}'. Did you mean '{state}@equilibrium'?")
    raise InputError(unknown("output", name, [*known, f"{system.states[-1]}@equilibrium"]))
