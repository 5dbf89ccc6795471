"""One epidemic written in many equal ways has one R0 and one Rt: those of its matrix by hand."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from stratified import build

import ensemble

TIME = 12
GUARDS = {
    "{I} / {N}": lambda i, n: i / n,
    "if({N} > 0, {I} / {N}, 0)": lambda i, n: jnp.where(n > 0, i / n, 0),
    "if({N} == 0, 0, {I} / {N})": lambda i, n: jnp.where(n == 0, 0, i / jnp.where(n == 0, 1, n)),
    "{I} / max({N}, 1e-12)": lambda i, n: i / jnp.maximum(n, 1e-12),
    "{I} / ({N} + 1e-30)": lambda i, n: i / (n + 1e-30),
    "{I} * {N}^-1": lambda i, n: i * n**-1,
}


class Writing(NamedTuple):
    guard: str
    empty_group: bool
    eliminated: str  # a state that is written as the rest of its group
    shares: bool
    form: str
    arrays: bool


WRITINGS = [
    Writing(*choice)
    for choice in itertools.product(
        GUARDS,
        (False, True),
        ("", "S", "R"),
        (False, True),
        ("flows", "equations", "function"),
        (False, True),
    )
]


class Epidemic:
    """SEIRS in two groups that mix, with births and deaths that balance. A third group is empty."""

    def __init__(self, rng):
        self.contacts = rng.uniform(0.1, 0.6, (3, 3))
        self.rates = dict(
            zip(
                ("s", "g", "w", "mu"),
                rng.uniform(0.5, 1.5, 4) * [0.4, 0.2, 0.02, 0.01],
                strict=True,
            )
        )
        self.sizes = np.r_[10 ** rng.uniform(2, 6, 2), 0]
        self.start = {"S": 0.93, "E": 0.0, "I": 0.02, "R": 0.05}

    def numbers(self):
        """R0 and Rt, from the two groups that there are."""
        s, g, w, mu = self.rates.values()
        contacts, sizes = self.contacts[:2, :2], self.sizes[:2]

        def rates(t, y):
            S, E, I, R = y.reshape(4, 2)  # noqa: E741
            new = S * (contacts @ (I / sizes))
            return np.r_[
                mu * (sizes - S) - new + w * R,
                new - (s + mu) * E,
                s * E - (g + mu) * I,
                g * I - (w + mu) * R,
            ]

        start = np.outer(list(self.start.values()), sizes).ravel()
        later = solve_ivp(rates, (0, TIME), start, "DOP853", rtol=1e-12, atol=1e-12).y[:2, -1]
        each = (np.linalg.eigvals(x[:, None] * contacts / sizes).real.max() for x in (sizes, later))
        return [x * s / (s + mu) / (g + mu) for x in each]

    def model(self, how):
        count = 3 if how.empty_group else 2
        sizes = self.sizes[:count] / (self.sizes.sum() if how.shares else 1)
        contacts, states = self.contacts[:count, :count], [x for x in "SEIR" if x != how.eliminated]
        sections = {"parameters": dict(self.rates), "states": {}, "definitions": {}}
        if how.arrays:
            sections["strata"] = {"group": count}
            sections["parameters"] |= {"C[group, group]": contacts, "size[group]": sizes}
            sections["states"] = {f"{x}[group]": self.start[x] * sizes for x in states}
            groups, sections["infected"] = ["[a]"], ["E", "I"]
        else:
            groups = list(map(str, range(count)))
            sections["parameters"] |= {f"size{a}": sizes[int(a)] for a in groups}
            sections["states"] = {
                x + a: self.start[x] * sizes[int(a)] for x in states for a in groups
            }
            sections["infected"] = [x + a for x in "EI" for a in groups]
        if how.form == "function":
            return self._function(how, sections, contacts, sizes, states)
        flows, equations, infections = {}, {}, {}
        for a in groups:
            S, E, I, R, N = (x + a for x in "SEIRN")  # noqa: E741
            if how.eliminated:
                sections["definitions"][how.eliminated + a] = " - ".join(
                    [f"size{a}", *(x + a for x in states)]
                )
            sections["definitions"] |= {
                N: f"{S} + {E} + {I} + {R}",
                f"share{a}": how.guard.format(I=I, N=N),
            }
            if how.arrays:
                force = "sum(C[a, b] * share[b] for b)"
            else:
                force = " + ".join(
                    f"{float(contacts[int(a), int(b)])!r} * share{b}" for b in groups
                )
            infections[E] = f"{S} * ({force})"
            moves = [
                ("", S, f"mu * size{a}"),
                (S, E, infections[E]),
                (E, I, f"s * {E}"),
                (I, R, f"g * {I}"),
                (R, S, f"w * {R}"),
            ]
            for source, target, rate in moves + [(x, "", f"mu * {x}") for x in (S, E, I, R)]:
                source, target = ("" if x == how.eliminated + a else x for x in (source, target))
                if source or target:
                    flows.setdefault(f"{source} -> {target}".strip(), []).append(rate)
                for name, sign in ((source, "-"), (target, "+")):
                    equations[name] = equations.get(name, "0") + f" {sign} {rate}"
        equations.pop("")
        if how.form == "equations":
            return build(equations=equations, new_infections=infections, **sections)
        return build(
            flows=flows,
            **sections,
            **{"new_infections": infections} if how.eliminated == "S" else {},
        )

    def _function(self, how, sections, contacts, sizes, states):
        def named(y):
            x = dict(zip(states, y if how.arrays else y.reshape(len(states), -1), strict=True))
            return x | {how.eliminated: sizes - sum(x.values())} if how.eliminated else x

        def new(t, y, p):
            x = named(y)
            return x["S"] * (contacts @ GUARDS[how.guard](x["I"], sum(x.values())))

        def rates(t, y, p):
            x, infected = named(y), new(t, y, p)
            change = {
                "S": p.mu * sizes - infected + p.w * x["R"],
                "E": infected - p.s * x["E"],
                "I": p.s * x["E"] - p.g * x["I"],
                "R": p.g * x["I"] - p.w * x["R"],
            }
            each = [change[name] - p.mu * x[name] for name in states]
            return each if how.arrays else jnp.concatenate(each)

        infections = {f"E{a}": lambda t, y, p, a=a: new(t, y, p)[a] for a in range(len(sizes))}
        infections = {"E": new} if how.arrays else infections
        return ensemble.Model.from_function(rates, new_infections=infections, **sections)


QUICK = 1, 5, 14, 22  # between them, each form, an empty group and each eliminated state
ORDER = np.random.default_rng(1).permutation(len(WRITINGS))[:120]


@pytest.mark.parametrize(
    "seed",
    [k if k in QUICK else pytest.param(k, marks=pytest.mark.long) for k in range(len(ORDER))],
)
def test_r0_and_rt_do_not_depend_on_how_a_model_is_written(seed):
    epidemic, how = Epidemic(np.random.default_rng(seed)), WRITINGS[ORDER[seed]]
    model, (r0, rt) = epidemic.model(how), epidemic.numbers()
    found = ensemble.local_sensitivity(model, "R0", wrt=["g"]).iloc[0]
    g, mu = epidemic.rates["g"], epidemic.rates["mu"]
    assert_allclose([found["value"], found["index"]], [r0, -g / (g + mu)], 1e-8, err_msg=str(how))
    # Along a trajectory, 0 / 0 is not a number, as it is for any solver.
    if not how.empty_group or how.guard.startswith("if") or "1e-" in how.guard:
        found = ensemble.evaluate(model, {"g": [g]}, f"Rt@{TIME}").iloc[0]
        assert found[f"Rt@{TIME}"] == pytest.approx(rt, 1e-6), (how, found["reason"])
