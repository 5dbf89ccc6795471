"""Ages, patches and stages: their labels, and the names of an array's elements."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.errors import InputError, shorten, unknown
from ensemble.expressions.array_nodes import ArrayName, Axis, Pick, Shape, total
from ensemble.expressions.nodes import Name, Node
from ensemble.expressions.parser import is_name, plain

MAX_LABELS = 20_000
ALL = ":"  # in an output, the sum over a stratum


def split(text: str) -> tuple[str, tuple[str, ...]]:
    """The name and the subscripts of "S[a, 'old']". A bare name has none."""
    text = plain(text).strip()
    match = re.fullmatch(r"([^\[\]]*)\[([^\[\]]*)\](.*)", text, re.DOTALL)
    if not match:
        return text, ()
    name, subscripts, after = match.groups()
    if after not in ("", "(0)"):
        return text, ()
    return name.strip() + after, tuple(part.strip() for part in subscripts.split(","))


def base(text: str) -> str:
    """The array that an element belongs to. Any other name is its own."""
    return text.partition("[")[0]


def labels_of(name: str, given: object) -> tuple[str, ...]:
    """A stratum's labels, from a list of them or from their number."""
    if not is_name(name):
        raise InputError("Name a stratum with letters, digits and _.")
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        given = range(1, min(int(given), MAX_LABELS + 1) + 1)
    if not isinstance(given, list | tuple | range | np.ndarray) or not len(given):
        raise InputError(f'Give {name} a list of labels, as in ["young", "old"], or their number.')
    if len(given) > MAX_LABELS:
        raise InputError(f"A stratum may have {MAX_LABELS:,} labels.")
    labels: dict[str, None] = {}
    for label in (plain(str(x)).strip() for x in given):
        if label in ("", ALL, name) or re.search(r"""[][,'"@\n]""", label):
            raise InputError(
                f"'{shorten(label)}' cannot be a label. Leave out brackets, commas, quotes and @, "
                "and the stratum's own name."
            )
        if label in labels:
            raise InputError(f"{name} has the label '{label}' twice.")
        labels[label] = None
    return tuple(labels)


@dataclass(frozen=True)
class Strata:
    """The strata of a model, and the arrays that are laid out over them."""

    listed: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each stratum with its labels
    arrays: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each array with its strata

    def __bool__(self) -> bool:
        return bool(self.listed)

    @cached_property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """Each stratum's labels."""
        return dict(self.listed)

    @cached_property
    def axes(self) -> Mapping[str, tuple[str, ...]]:
        """Each array's strata."""
        return dict(self.arrays)

    @cached_property
    def _positions(self) -> dict[str, dict[str, int]]:
        return {name: {x: k for k, x in enumerate(labels)} for name, labels in self.listed}

    def with_array(self, name: str, axes: tuple[str, ...]) -> "Strata":
        """These strata with one more array, unless it has no axes."""
        return Strata(listed=self.listed, arrays=(*self.arrays, (name, axes))) if axes else self

    def with_shape(self, name: str, shape: Shape) -> "Strata":
        """These strata with one more array, whose axes are only counted."""
        counted = {f"#{size}": tuple(map(str, range(size))) for size in shape}
        extended = Strata(listed=tuple({**self.labels, **counted}.items()), arrays=self.arrays)
        return extended.with_array(name, tuple(f"#{size}" for size in shape))

    def dims(self, name: str) -> Shape:
        """The shape of an array, or () for any other name."""
        return tuple(len(self.labels[stratum]) for stratum in self.axes.get(name, ()))

    def size(self, name: str) -> int:
        """The number of an array's elements, or 1 for any other name."""
        return math.prod(self.dims(name))

    def node(self, name: str) -> Name:
        """The node for the whole of an array, or for any other name."""
        return ArrayName(name, self.dims(name)) if name in self.axes else Name(name)

    def heading(self, name: str) -> str:
        """The name as it is declared: C[age, age]."""
        return f"{name}[{', '.join(self.axes[name])}]" if name in self.axes else name

    def elements(self, name: str) -> list[str]:
        """The names of an array's elements, the last stratum changing fastest; or the name."""
        each = itertools.product(*(self.labels[stratum] for stratum in self.axes.get(name, ())))
        return [f"{name}[{','.join(labels)}]" if labels else name for labels in each]

    def element(self, name: str, number: int) -> str:
        """The name of one of an array's elements."""
        places = zip(self.axes[name], np.unravel_index(number, self.dims(name)), strict=True)
        return f"{name}[{','.join(self.labels[stratum][k] for stratum, k in places)}]"

    def number(self, element: str) -> int:
        """The place among its array's elements of one that is spelled as `elements` has it."""
        name, _, labels = element[:-1].partition("[")
        number = 0
        for stratum, label in zip(self.axes[name], labels.split(","), strict=True):
            number = number * len(self.labels[stratum]) + self._positions[stratum][label]
        return number

    def position(self, stratum: str, subscript: str) -> int | None:
        """The position of a label, `first` or `last`. It is None for anything else."""
        positions = self._positions[stratum]
        ends = {"first": 0, "last": len(positions) - 1}
        return positions.get(subscript.strip("'\""), ends.get(subscript))

    def refuse_label(self, name: str, place: int, subscript: str) -> InputError:
        """The error for a subscript that the stratum at this place of an array does not have."""
        stratum = self.axes[name][place]
        label = subscript.strip("'\"")
        for other, positions in self._positions.items():
            if label == other or label in positions:
                kind = "a stratum" if label == other else f"a label of {other}"
                return InputError(
                    f"'{label}' is {kind}, but place {place + 1} of {name} is for {stratum}. "
                    f"The order is {self.heading(name)}."
                )
        return InputError(unknown(f"label of {stratum}", label, self.labels[stratum]))

    def check_count(self, name: str, subscripts: tuple[str, ...]) -> None:
        """Refuse more or fewer subscripts than the name has strata."""
        count = len(self.axes.get(name, ()))
        if subscripts and not count:
            raise InputError(f"{name} has no strata. Write it without brackets, or declare them.")
        if len(subscripts) != count:
            fix = "" if subscripts else f", or sum({name}) for its total"
            raise InputError(
                f"{name} takes {count} {'index' if count == 1 else 'indices'}, not "
                f"{len(subscripts)}. Write it as {self.heading(name)}{fix}."
            )

    def numbers(self, name: str, subscripts: tuple[str, ...]) -> np.ndarray:
        """The places of the elements that labels select. A stratum's name selects all of it."""
        self.check_count(name, subscripts)
        chosen = tuple(self._chosen(name, k, x) for k, x in enumerate(subscripts))
        return np.asarray(np.arange(self.size(name)).reshape(self.dims(name))[chosen])

    def _chosen(self, name: str, place: int, subscript: str) -> int | slice:
        stratum = self.axes[name][place]
        if subscript in (stratum, ALL):
            return slice(None)
        if (position := self.position(stratum, subscript)) is None:
            raise self.refuse_label(name, place, subscript)
        return position

    def completed(self, name: str, subscripts: tuple[str, ...]) -> tuple[str, ...]:
        """The subscripts of an output, with ALL for each stratum that they leave out."""
        axes = self.axes.get(name, ())
        if len(subscripts) >= len(axes):
            self.check_count(name, subscripts)
            return subscripts
        filled = [ALL] * len(axes)
        for x in subscripts:
            fits = [k for k, s in enumerate(axes) if x == s or self.position(s, x) is not None]
            if not fits:
                known = [label for s in axes for label in (s, *self.labels[s])]
                raise InputError(unknown(f"label or stratum of {name}", x, known))
            if len(fits) > 1 or filled[fits[0]] != ALL:
                raise InputError(
                    f"It is unclear which place of {self.heading(name)} '{x}' is for. "
                    f"Fill every place, with {ALL} for one that is to be summed."
                )
            filled[fits[0]] = x
        return tuple(filled)

    def expanded(self, text: str) -> list[str]:
        """The subjects that I[age] stands for, one for each label, in their outward spelling."""
        name, subscripts = split(text)
        if not subscripts:
            return [name]
        options = []
        for k, x in enumerate(self.completed(name, subscripts)):
            chosen = self.labels[self.axes[name][k]][self._chosen(name, k, x)]
            if x == ALL:
                options.append([ALL])
            elif isinstance(chosen, str):
                options.append([chosen])
            else:
                options.append(list(chosen))
        each = [self.labels[stratum] for stratum in self.axes[name]]
        clear = len({label for labels in each for label in labels}) == sum(map(len, each))
        kept = (
            [x for x in picks if x != ALL or not clear] for picks in itertools.product(*options)
        )
        return [f"{name}[{','.join(labels)}]" if labels else name for labels in kept]

    def observed(self, text: str) -> Node:
        """The node for a name, an element, or a sum over the strata that `text` leaves out."""
        name, subscripts = split(text)
        if not (dims := self.dims(name)):
            return Name(name)
        chosen = [self._chosen(name, k, x) for k, x in enumerate(self.completed(name, subscripts))]
        axes = [Axis(len(dims) - 1 - k, size) for k, size in enumerate(dims)]
        summed = [axis for axis, x in zip(axes, chosen, strict=True) if isinstance(x, slice)]
        array = total(self.node(name), summed)
        if len(summed) == len(dims):
            return array
        picks = [x if isinstance(x, int) else 0 for x in chosen]
        return Pick(array, tuple(picks[len(picks) - len(array.shape) :]))
