"""A model's parameters and start values by name, whole arrays and their elements included."""

from dataclasses import dataclass, field, replace

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.evaluation import read_number
from ensemble.model.equations.strata import Strata, base, split
from ensemble.model.layout.parameters import OF_THE_VALUE, Distribution, Entry, Quantity
from ensemble.model.values import array_values


@dataclass(frozen=True)
class ArrayQuantity(Quantity):
    """A stratified quantity. Its `value` is 1: the factor that scales all of its elements."""

    content: bytes = field(default=b"", repr=False)
    apart: dict[int, Quantity] = field(default_factory=dict)  # elements with a spread of their own

    @property
    def own(self) -> dict[int, Quantity]:
        """`apart`, by the name that it was released with."""
        return self.apart

    @property
    def values(self) -> np.ndarray:
        """The baseline of each element, the last stratum changing fastest."""
        return np.frombuffer(self.content)

    @property
    def distribution(self) -> Distribution | None:
        """None, since only its elements have one."""
        return None

    def element(self, number: int, name: str) -> Quantity:
        """One element, as a quantity of its own."""
        like = self.apart.get(number, self)
        return Quantity(
            name=name,
            value=float(self.values[number]),
            spread=like.spread,
            assumed=like.assumed,
            unit=like.unit,
            description=like.description,
        )

    def uncertain(self) -> list[int]:
        """The elements that may have a distribution."""
        return list(range(len(self.values))) if self.spread else sorted(self.apart)


class Quantities(dict[str, Quantity]):
    """Lists each parameter, joint factor and start value. An element can be looked up too."""

    def __init__(self, strata: Strata, listed: dict[str, Quantity]) -> None:
        super().__init__(listed)
        self.strata = strata

    def __missing__(self, name: str) -> Quantity:
        array = self.get(base(name))
        if not isinstance(array, ArrayQuantity):
            raise KeyError(name)
        return array.element(self.strata.number(name), name)

    def arrays(self) -> dict[str, ArrayQuantity]:
        """The stratified ones."""
        return {name: q for name, q in self.items() if isinstance(q, ArrayQuantity)}

    def uncertain(self) -> dict[str, Distribution]:
        """The distribution of each number that has one, by name."""
        distributions: dict[str, Distribution] = {}
        for name, q in self.items():
            each = [q]
            if isinstance(q, ArrayQuantity):
                each = [q.element(k, self.strata.element(name, k)) for k in q.uncertain()]
            for number in each:
                if distribution := number.distribution:
                    distributions[number.name] = distribution
        return distributions

    def apply(self, text: str, entry: Entry, takes_value: bool = True) -> list[str]:
        """Change a quantity, or some of its elements. Returns the names that got a value."""
        name, subscripts = split(text)
        subscripts = subscripts or self.strata.axes.get(name, ())
        numbers = self.strata.numbers(name, subscripts)
        quantity = self[name]
        axes = zip(self.strata.axes.get(name, ()), subscripts, strict=True)
        free = tuple(stratum for stratum, x in axes if self.strata.position(stratum, x) is None)
        layout = array_values.Layout(text, free, tuple(self.strata.labels[s] for s in free))
        try:
            values = array_values.of_entry(entry, layout) if takes_value else None
        except InputError as error:
            message = str(error)
            if not message.startswith(text):
                message = f"{text}: {message}"
            raise InputError(message) from None
        if not isinstance(quantity, ArrayQuantity):
            value = None if values is None else read_number(values[()])
            self[name] = quantity.updated(entry, value)
            return [] if values is None else [name]
        chosen = numbers.ravel().tolist()
        whole = len(free) == len(subscripts)
        if values is not None:
            changed = quantity.values.copy()
            changed[chosen] = values.ravel()
            quantity = replace(quantity, content=changed.tobytes())
        says_more = entry.model_dump(exclude_none=True, exclude=OF_THE_VALUE)
        if whole:
            apart = list(quantity.apart)
        elif says_more:
            apart = chosen
        else:
            apart = []
        elements = {k: quantity.element(k, self.strata.element(name, k)) for k in apart}
        updated = {k: element.updated(entry, value=None) for k, element in elements.items()}
        quantity = replace(quantity, apart=quantity.apart | updated)
        if whole:
            quantity = replace(quantity, **vars(quantity.updated(entry, value=None)))
        self[name] = quantity
        # Reading a distribution refuses one that is impossible, here at the two extreme elements.
        for k in map(int, (quantity.values.argmin(), quantity.values.argmax())):
            _ = quantity.element(k, self.strata.element(name, k)).distribution
        if values is None:
            return []
        return [name] if whole else [self.strata.element(name, k) for k in chosen]
