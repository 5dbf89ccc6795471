"""What every kind of output gives: its name, what must be solved for it, and its columns."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.nodes import Node
from ensemble.model.equations.hidden_states import counts
from ensemble.model.equations.system import System
from ensemble.model.outputs.readings import Reading
from ensemble.model.outputs.solution import Solution, Transform

Family: TypeAlias = Literal["trajectory", "equilibrium", "reproduction", "cycle"]


@dataclass(frozen=True)
class Output:
    """One output as the user asked for it. Each kind is a subclass, listed in `KINDS`."""

    text: str
    subject: str = ""  # a host, state or definition
    time: float = 0.0
    transforms: tuple[Transform, ...] = ()  # innermost first
    pattern: str = field(default="", compare=False)  # I[age]@100, if it is one of those

    family: ClassVar[Family] = "trajectory"  # outputs of one family come from one solve
    suffix: ClassVar[str] = ""  # what follows the @, if that is a word
    words: ClassVar[str] = ""  # how a report says the suffix
    needs_span: ClassVar[bool] = False  # whether it needs `until`
    is_series: ClassVar[bool] = False  # whether it has a column for each saved time
    has_threshold: ClassVar[bool] = False  # whether 1 parts an outbreak from none

    @classmethod
    def names(cls, system: System) -> dict[str, str]:
        """The names without an @ that this kind has in a system, each with its subject."""
        return {}

    @property
    def logged(self) -> bool:
        """Whether it is taken in logarithms."""
        return any(transform.operation == "log" for transform in self.transforms)

    def expression(self, system: System) -> Node:
        """The state or definition that it looks at."""
        return system.observed([self.subject])[0]

    def check(self, system: System) -> None:
        """Refuse a system in which this output does not exist."""

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """What must be solved for. `series` are the saved times."""
        raise NotImplementedError

    def finished(self, solved: Solution) -> Solution:
        """The output's own numbers and codes, from those of its reading."""
        return solved

    def require_constant_rates(self, system: System, instead: str, *also: Node) -> None:
        """Refuse a system whose rates, or any of `also`, depend on time."""
        if "t" in system.reads([*system.rates, *also]):
            raise InputError(
                f"{self.text} does not exist for this model, because its rates change with time. "
                f"If they repeat, give its `period` and ask for {instead}."
            )
        if counts(system, system.rates):
            raise InputError(f"{self.text} does not exist where a rate depends on `cumulative`.")

    def require_plain_counts(self, system: System) -> None:
        """Refuse a count that is discounted or takes lumps, since those belong to times."""
        for count in counts(system, [self.expression(system)]):
            if count.rate or count.name:
                kind = "is `discounted`" if count.rate else "an event adds to"
                raise InputError(
                    f"{self.text} is not found for a count that {kind}. Ask for it at a time, as "
                    f"in {self.subject}@365."
                )
