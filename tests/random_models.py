"""Random SEIR-like flow models with switches, pulses and guards, and SciPy's answers for them.

Each ingredient is written twice: as a model file's text, and as Python that is told which side of
its threshold the state is on. SciPy restarts at every break.
"""

from collections import namedtuple
from dataclasses import dataclass, field
from math import cos, exp, floor, pi, sqrt, tanh

import numpy as np
from scipy.integrate import solve_ivp

START = {"S": 990.0, "E": 10.0, "I": 0.0, "R": 0.0, "C": 0.0, "day": 0.0, "stock": 150.0, "G": 0.0}
State = namedtuple("State", START)


@dataclass
class Term:
    text: str
    value: object  # of (t, y, p, above)
    breaks: object = lambda p, end: []
    gap: object = None  # of (y, p)


def in_time(rng, end):
    """A factor from 0 to about 1, with the parameters a (a date) and w (a width)."""
    clock = rng.choice(["t", "t", "day"])

    def around(p, end):
        return [p.a + k * p.w for k in (-8, -1, 0, 1, 8)]

    def every(p, end):
        return [k * p.a + x for k in range(int(end / p.a) + 1) for x in (0, p.w)]

    choices = [
        ("if(T >= a and T < a + w, 1, 0)", lambda t, p: p.a <= t < p.a + p.w, around),
        ("(a < T) * (T <= a + w)", lambda t, p: p.a <= t < p.a + p.w, around),
        ("max(0, 1 - abs(T - a) / w)", lambda t, p: max(0, 1 - abs(t - p.a) / p.w), around),
        (
            "0.05 * min(1, max(0, (T - a) / w))",
            lambda t, p: 0.05 * min(1, max(0, (t - p.a) / p.w)),
            around,
        ),
        ("exp(-((T - a) / w)^2)", lambda t, p: exp(-(((t - p.a) / p.w) ** 2)), around),
        ("exp(-(T - a) * (T - a) / w^2)", lambda t, p: exp(-(((t - p.a) / p.w) ** 2)), around),
        (
            "tanh(4 * (T - a) / w) - tanh(4 * (T - a - w) / w)",
            lambda t, p: tanh(4 * (t - p.a) / p.w) - tanh(4 * (t - p.a - p.w) / p.w),
            around,
        ),
        ("0.3 * (mod(T, a) < w)", lambda t, p: 0.3 * (t % p.a < p.w), every),
        ("0.01 * w / (1 + floor(T / a))", lambda t, p: 0.01 * p.w / (1 + floor(t / p.a)), every),
        (
            "0.02 * w * max(0, cos(pi * T / a))",
            lambda t, p: 0.02 * p.w * max(0, cos(pi * t / p.a)),
            lambda p, end: [(k + 0.5) * p.a for k in range(int(end / p.a) + 1)],
        ),
    ]
    text, value, breaks = choices[rng.integers(len(choices))]
    return Term(f"({text.replace('T', clock)})", lambda t, y, p, above: value(t, p), breaks)


def on_state(rng):
    """A factor on transmission, with the parameter c (a threshold)."""

    def term(text, value, gap=None):
        return Term(text, lambda t, y, p, up: value(y, p, up), gap=gap)

    def crowded(y, p):
        return y.I - p.c

    choices = [
        term("if(C > 10 * c, 0.6, 1)", lambda y, p, up: 1 - 0.4 * up, lambda y, p: y.C - 10 * p.c),
        term("if(E <= c, 1, 1.3)", lambda y, p, up: 1 + 0.3 * up, lambda y, p: y.E - p.c),
        term(
            "(1 - 0.3 * (S < 1000 - 10 * c))",
            lambda y, p, up: 1 if up else 0.7,
            lambda y, p: y.S - 1000 + 10 * p.c,
        ),
        term("c / max(I, c)", lambda y, p, up: p.c / y.I if up else 1, crowded),
        term("(1 + abs(I - c) / 500)", lambda y, p, up: 1 + abs(y.I - p.c) / 500, crowded),
        term("1 / (1 + sqrt(I / c))", lambda y, p, up: 1 / (1 + sqrt(max(y.I, 0) / p.c))),
        term("1 / (1 + (I / c)^1.5)", lambda y, p, up: 1 / (1 + (max(y.I, 0) / p.c) ** 1.5)),
    ]
    return choices[rng.integers(len(choices))]


GUARDS = ["if(G > 0, I / G, 0)", "if(G == 0, 0, I / G)", "G / max(G, 1e-9)", "0"]


@dataclass
class Case:
    end: float
    parameters: dict
    guard: str
    flows: list = field(default_factory=list)  # (source, target, Term)

    def text(self):
        lines = ["[states]", *(f"{k} = {v}" for k, v in START.items()), "[parameters]"]
        lines += [*(f"{k} = {v!r}" for k, v in self.parameters.items()), "[flows]"]
        lines += [f'"{a} -> {b}" = "{term.text}"' for a, b, term in self.flows]
        return "\n".join([*lines, f'"G ->" = "G * {self.guard}"', f'"R -> S" = "{self.guard}"'])

    def solve(self, p):
        """S and C at the end."""
        terms = [term for *_, term in self.flows]
        moves = np.array([[(x == b) - (x == a) for a, b, _ in self.flows] for x in START], float)
        y, t = np.array(list(START.values())), 0.0

        def named(y):
            return State(*y.tolist())

        above = {k: term.gap(named(y), p) > 0 for k, term in enumerate(terms) if term.gap}

        def rates(t, y):
            state, t = named(y), min(max(float(t), low), high)
            return moves @ [term.value(t, state, p, above.get(k)) for k, term in enumerate(terms)]

        def event(k):
            def gap(t, y):
                return terms[k].gap(named(y), p)

            gap.terminal, gap.direction = True, -1 if above[k] else 1
            return gap

        breaks = {x for term in terms for x in term.breaks(p, self.end) if 0 < x < self.end}
        for stop in sorted({*breaks, self.end}):
            low, high = t + 1e-11, stop - 1e-11
            while t < stop:
                live = [k for k in above if above[k] or self.flows[k][0] != "stock"]
                found = solve_ivp(
                    rates, (t, stop), y, "DOP853", rtol=1e-12, atol=[1e-250] * 3 + [1e-12] * 5,
                    events=[event(k) for k in live], first_step=min(1e-3, stop - t),
                )  # fmt: skip
                assert found.success, found.message
                t, y = found.t[-1], found.y[:, -1]
                for k, times in zip(live, found.t_events, strict=True):
                    above[k] ^= bool(len(times))
        return np.array([y[0], y[4]])


def make(seed):
    rng = np.random.default_rng(seed)
    end = float(rng.choice([120, 365, 3650]))
    ranges = {"b": (0.3, 0.7), "g": (0.08, 0.2), "v": (0.2, 1), "c": (15, 50), "w": (0.5, 3)}
    parameters = {name: float(rng.uniform(*ends)) for name, ends in ranges.items()}
    parameters["a"] = float(rng.uniform(0.05, 0.8) * rng.choice([120, end]))
    case = Case(end, parameters, GUARDS[rng.integers(len(GUARDS))])
    pulse, brake = in_time(rng, end), on_state(rng)
    source = rng.choice(["S", "S", "I"])

    def infections(t, y, p, above):
        return p.b * y.S * y.I / 1000 * brake.value(t, y, p, above)

    def campaign(t, y, p, above):
        return p.v * getattr(y, source) * pulse.value(t, y, p, above)

    case.flows = [
        ("S", "E", Term(f"b * S * I / 1000 * {brake.text}", infections, gap=brake.gap)),
        ("E", "I", Term("0.4 * E", lambda t, y, p, up: 0.4 * y.E)),
        ("", "C", Term("0.4 * E", lambda t, y, p, up: 0.4 * y.E)),
        ("I", "", Term("g * I", lambda t, y, p, up: p.g * y.I)),
        (source, "R", Term(f"v * {source} * {pulse.text}", campaign, pulse.breaks)),
        ("", "day", Term("1", lambda t, y, p, up: 1)),
    ]
    stock = Term("0", lambda t, y, p, up: 0)
    if rng.random() < 0.4:
        text = f"if(stock {rng.choice(['>', '>='])} 0, 10 * v, 0)"
        stock = Term(text, lambda t, y, p, up: 10 * p.v * up, gap=lambda y, p: y.stock)
    case.flows.append(("stock", "S", stock))
    if rng.random() < 0.4:  # births bring the infection back from a trough
        case.flows.append(("", "S", Term("0.3", lambda t, y, p, up: 0.3)))
    return case
