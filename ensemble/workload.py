"""What a kernel asks of the processor. The engine chooses its lanes by that."""

from dataclasses import dataclass
from typing import Literal

# "own": our solver in our loop, which can be fused into one piece of code.
# "borrowed": one of diffrax's solvers in our loop, which stays in parts.
# "nested": a loop within a search or within `diffeqsolve`, where each lane waits long for others.
Loop = Literal["own", "borrowed", "nested"]


@dataclass(frozen=True)
class Workload:
    """The size of one draw's work."""

    loop: Loop
    states: int
    footprint: int  # roughly, the numbers that are held while it is solved
    in_each_step: int = 0  # those of them that every step touches
    is_large: bool = False  # whether its states are so many that they fill vectors by themselves
    differentiates: bool = False
    has_long_chains: bool = False  # whether much of it is operations that each await the last
    has_stage_loop: bool = False  # whether the stages of its explicit steps are a loop
    lapack_work: int = 0  # multiplications in a call to LAPACK that takes all lanes at once
    alone: bool = False  # whether it must have a group of lanes to itself
    one_draw: bool = False  # whether it is called for one draw, again and again
    takes_long: bool = False  # whether even a few draws may be much work
    needs_diffrax: bool = False  # whether tracing it imports that
