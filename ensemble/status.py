"""What became of a draw's output, and why."""

from enum import IntEnum

import numpy as np


class Code(IntEnum):
    """Saved with each draw, so no number may change its meaning."""

    OK = 0
    # The value stands, with a caveat.
    UNSTABLE_DISEASE_FREE = 1
    BELOW_ZERO = 2
    AVERAGED = 3
    ROUGH_PAST = 4
    # The solve worked, and there is no such number.
    UNDEFINED = 10
    NOT_POSITIVE = 11
    NO_EQUILIBRIUM = 12
    UNSTABLE = 13
    OSCILLATES = 14
    NEGATIVE = 15
    NEVER_SETTLES = 16
    NO_DISEASE_FREE = 17
    IMPORTED = 18
    ASSUMPTIONS = 19
    NO_TYPE = 20
    FLAT = 21
    NOT_LINEAR = 22
    NO_CYCLE = 23
    LONGER_CYCLE = 24
    NOT_PERIODIC = 25
    NO_MATCH = 26
    SEVERAL_MATCH = 27
    DIES_OUT = 28
    NO_START = 29
    NO_START_ON_CYCLE = 30
    PATH_DECIDES = 31
    NOT_EXTINCT = 32
    # The solve failed.
    TOO_MANY_STEPS = 50
    NOT_FINITE = 51
    HISTORY_FULL = 52
    NEGATIVE_DELAY = 53
    BAD_INPUT = 54
    TOO_DEEP = 55
    CHATTERS = 56
    NO_ADJOINT = 57  # never saved: the draw is solved again in forward mode
    EVENT_CHATTERS = 58
    TOO_MANY_PENDING = 59
    SEARCH_FAILED = 60
    EVENTS_TIE = 61
    NEGATIVE_RATE = 62
    TOO_MANY_TRANSITIONS = 63
    TAKES_TOO_MANY = 64


FIRST_UNDEFINED = int(Code.UNDEFINED)
FIRST_FAILED = int(Code.TOO_MANY_STEPS)
STATUSES = ("ok", "undefined", "failed")
_INSTEAD = "use @mean or @max instead"
REASONS = {
    Code.UNSTABLE_DISEASE_FREE: "taken at an unstable disease-free state, so it is no threshold",
    Code.BELOW_ZERO: "a state falls below 0 on the way",
    Code.AVERAGED: "a switch flips ever faster and is averaged, so trust only about three digits",
    Code.ROUGH_PAST: "a delayed quantity jumps as the period is about to end, so trust two digits",
    Code.NO_START: "it has no start, as it comes to no stable equilibrium before time 0",
    Code.NO_START_ON_CYCLE: "it has no start, as it comes to no cycle of one period before time 0",
    Code.PATH_DECIDES: "where it comes to rest depends on the whole path, ask for a late time",
    Code.UNDEFINED: "it has no finite value here (a share of an extinct population, say)",
    Code.NOT_POSITIVE: "the logarithm of a value that is not above 0",
    Code.NO_EQUILIBRIUM: f"no stable equilibrium is reached, {_INSTEAD}",
    Code.UNSTABLE: "the start leads to an unstable equilibrium, is an infected state left at 0?",
    Code.OSCILLATES: f"no equilibrium is stable with this delay, {_INSTEAD}",
    Code.NEGATIVE: "a state settles below 0, check the start values and the signs in the equations",
    Code.NEVER_SETTLES: "it keeps growing (a counter?), ask for a time such as @365 instead",
    Code.NO_DISEASE_FREE: "there is no disease-free state, as the uninfected states do not settle",
    Code.DIES_OUT: "a population dies out even without infection (for the start, ask for Rt@0)",
    Code.IMPORTED: "there is no disease-free state, as infected states fill even when all are 0",
    Code.ASSUMPTIONS: "new infections are negative, or the infected never leave (see F and V)",
    Code.NO_TYPE: "the other hosts sustain the disease without this one",
    Code.FLAT: "the maximum is a plateau or is undefined, so it has no one time",
    Code.NOT_LINEAR: "a flow goes as a root of the infected, so near 0 it has no rate per case",
    Code.NO_CYCLE: f"it settles on no cycle of one period, {_INSTEAD}",
    Code.LONGER_CYCLE: "it settles on a cycle of several periods, give a multiple as `period`",
    Code.NOT_PERIODIC: "at these values the model does not repeat with its period",
    Code.NO_MATCH: "no value in the range of what is adjusted gives the target",
    Code.SEVERAL_MATCH: "several values of what is adjusted give the target, narrow `between`",
    Code.SEARCH_FAILED: "the solver failed in the search for the target, and no value was found",
    Code.EVENT_CHATTERS: "events fire without end at one moment, keep their thresholds apart",
    Code.EVENTS_TIE: "events of equal priority are due at one moment, give each its own",
    Code.TOO_MANY_PENDING: "over 16 firings of one event wait for their delay",
    Code.TOO_MANY_STEPS: "the solver ran out of steps",
    Code.NOT_FINITE: "the solution blows up, or a rate is not a finite number",
    Code.HISTORY_FULL: "one delay spans too many solver steps, loosen rtol",
    Code.NEGATIVE_DELAY: "a delay is negative",
    Code.BAD_INPUT: "an input is missing or not finite",
    Code.TOO_DEEP: "a state returns from depths that cannot be followed, add a small inflow to it",
    Code.NO_ADJOINT: "its derivatives could not be taken in reverse",
    Code.CHATTERS: "a switch flips back and forth without end, smooth it with tanh",
    Code.NOT_EXTINCT: "it outlasts `until` in some runs, ask for the chance of x@extinction < TIME",
    Code.NEGATIVE_RATE: "a flow's rate turns negative in a run, write a flow for each direction",
    Code.TOO_MANY_TRANSITIONS: 'a run takes too many steps, try stochastic = "leap"',
    Code.TAKES_TOO_MANY: "the start or an event leaves a state below 0, limit the amount with min",
}
UNMATCHED = (Code.NO_MATCH, Code.SEVERAL_MATCH, Code.SEARCH_FAILED)
# Why a draw that has a value has no local index, or one that needs care.
NO_INDEX_AT_ZERO = "the output is 0, so it has no relative change"
OPPOSITE_SIGN = "the output is negative, so the index has the opposite sign to the effect"
NO_DERIVATIVE = "no derivative here, as the run passes a jump whose time cannot be followed"
NO_DERIVATIVE_OF_CONDITION = "no derivative here, as the output is 0 or 1"
NO_DERIVATIVE_OF_RUNS = (
    "a mean of stochastic runs has no local index: outbreak_probability has exact ones, and so "
    "has any output of the equations, without `runs`"
)
NO_DERIVATIVE_AT_TIE = "no derivative here, as two strains or routes of infection tie"
NO_DERIVATIVE_AT_REST = "no derivative here, as the long run does not move smoothly with the inputs"


def reason(code: int) -> str:
    """The code in words, or "" for a plain result."""
    return REASONS[Code(code)] if code else ""


def severity(code: np.ndarray) -> np.ndarray:
    """The position of each code's status in STATUSES."""
    return (code >= FIRST_UNDEFINED).astype(np.int8) + (code >= FIRST_FAILED)
