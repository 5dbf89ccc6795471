"""Seeded random epidemics, each written twice: as a model file, and as NumPy.

A feature is a function that adds to an `Epidemic`. To bring a new one in, list it in FEATURES.
Every state is an array: of the ages for people, and of one element for mosquitoes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tomli_w

PEOPLE = 1000


class Term(NamedTuple):
    text: str
    # Of a namespace with t, the parameters, the states, and `seen`: the infected that infect now.
    value: object


class Flow(NamedTuple):
    source: str
    target: str
    rate: Term
    infects: bool = False
    ageing: bool = False  # to the next age
    arrow: str = ""  # if the file writes it and others as one flow


class Event(NamedTuple):
    keys: dict
    apply: object  # changes the namespace
    times: object = None  # of the parameters and the end
    gap: object = None  # of the namespace; it fires once, when this rises through 0


@dataclass
class Epidemic:
    rng: np.random.Generator
    until: float
    ages: int = 0  # or no strata
    people: list = field(default_factory=list)
    start: dict = field(default_factory=dict)
    ranges: dict = field(default_factory=dict)  # of the parameters that are drawn
    fixed: dict = field(default_factory=dict)
    flows: list = field(default_factory=list)
    factors: list = field(default_factory=list)  # on the infection of people
    events: dict = field(default_factory=dict)
    series: dict = field(default_factory=dict)
    period: float = 0
    delayed: bool = False
    window: float = 0  # of a count of recent cases
    empty_age: bool = False
    in_pairs: bool = False  # whether of two who recover, one is susceptible again at once
    former: float = 0  # if it starts at the equilibrium, the factor on beta before time 0
    purchases: tuple = ()  # when a sum is added to the discounted cost, if there is one
    definitions: dict = field(default_factory=dict)
    features: list = field(default_factory=list)

    @property
    def infected(self):
        return [name for name in ("E", "I", "Iv") if name in self.start]

    def each(self, name, index="a"):
        return f"{name}[{index}]" if self.ages and name in self.people else name

    def total(self, name):
        return f"sum({name})" if self.ages and name in self.people else name

    def chance(self, share):
        return self.rng.random() < share

    def draw(self, name, low, high):
        middle = self.rng.uniform(low, high)
        self.ranges[name] = 0.8 * middle, 1.2 * middle

    def linear(self, source, target, rate, **kind):
        term = Term(
            f"{rate} * {self.each(source)}", lambda x: getattr(x, rate) * getattr(x, source)
        )
        self.flows.append(Flow(source, target, term, **kind))

    def text(self):
        def declared(name, value):
            axes = ", ".join(["age"] * np.ndim(value))
            return (f"{name}[{axes}]", value.tolist()) if axes else (name, value)

        flows, stratified = {}, self.people if self.ages else []
        for flow in self.flows:
            target = self.each(flow.target, "a + 1" if flow.ageing else "a")
            flows[flow.arrow or f"{self.each(flow.source)} -> {target}".strip()] = flow.rate.text
        new = next(flow.rate.text for flow in self.flows if flow.infects)
        new = f"sum({new} for a)" if self.ages else new
        events = {name: event.keys for name, event in self.events.items()}
        if self.purchases:
            events["purchase"] = {"at": list(self.purchases), "add": {"spent": self.total("S")}}
        file = {
            "infected": self.infected,
            "strata": {"age": self.ages} if self.ages else {},
            "states": dict(
                declared(name, x if name in stratified else float(x[0]))
                for name, x in self.start.items()
            ),
            "parameters": {
                **{k: {"value": sum(x) / 2, "range": list(x)} for k, x in self.ranges.items()},
                **dict(declared(*item) for item in self.fixed.items()),
            },
            "series": self.series,
            "start": self.former
            and {"at": "equilibrium", "with": {"beta": f"{self.former} * beta"}},
            "definitions": {
                **self.definitions,
                "N": " + ".join(map(self.total, self.people)),
                "prevalence": f"{self.total('I')} / N",
                "cases": f"cumulative({new})",
                "recent": f"cumulative({new}, {self.window or 1})",
            },
            "flows": flows,
            "events": events,
            "period": self.period,
        }
        return tomli_w.dumps({key: x for key, x in file.items() if x})


def strata(e):
    e.ages = int(e.rng.choice([2, 3, 5, 12]))


def events(e):
    def vaccinate(x):
        x.S, x.R = (1 - x.coverage) * x.S, x.R + x.coverage * x.S

    def lock_down(x):
        x.contact = 0.6

    kinds = e.rng.choice(["campaign", "trigger", "campaign and trigger"])
    if "campaign" in kinds:
        e.draw("day", 5, 30), e.draw("coverage", 0.1, 0.5)
        every = float(e.rng.uniform(25, 60))
        move = {f"{e.each('S')} -> {e.each('R')}": f"coverage * {e.each('S')}"}
        keys = {"at": "day", "every": every, "move": move}
        e.events["campaign"] = Event(keys, vaccinate, lambda p, end: np.arange(p.day, end, every))
    if "trigger" in kinds:
        e.draw("cap", 30, 80)
        e.fixed["contact"] = 1.0
        e.factors.append(Term("contact", lambda x: x.contact))
        sign = e.rng.choice([">", "=="])
        keys = {"when": f"{e.total('I')} {sign} cap", "once": True, "set": {"contact": 0.6}}
        e.events["lockdown"] = Event(keys, lock_down, gap=lambda x: x.I.sum() - x.cap)


def series(e):
    times = np.sort([0, *e.rng.uniform(0, e.until, e.rng.integers(1, 9)), 1.01 * e.until])
    values, between = e.rng.uniform(0.5, 1.5, len(times)), str(e.rng.choice(["linear", "step"]))

    def rain(x):
        if between == "linear":
            return np.interp(x.t, times, values)
        return values[np.searchsorted(times, x.t, "right") - 1]

    e.series["rain"] = {"times": times.tolist(), "values": values.tolist(), "between": between}
    e.factors.append(Term("rain", rain))


def delays(e):
    e.delayed = True
    e.draw("lag", 2, 6)


def seasons(e):
    e.period = float(e.rng.choice([20, 30, 52]))
    e.draw("swing", 0.1, 0.5)
    text = f"(1 + swing * sin(2 * pi * t / {e.period}))"
    e.factors.append(Term(text, lambda x: 1 + x.swing * np.sin(2 * np.pi * x.t / e.period)))


def windows(e):
    e.window = float(e.rng.choice([1, 7]))


def empty_groups(e):
    e.empty_age = True


def counted_flows(e):
    e.in_pairs = True


def starts(e):
    if not e.series:  # which has no values before time 0
        e.former = 1.5


def recurrences(e):
    if e.ages:
        e.draw("fade", 0.9, 1)
        e.definitions |= {"weak[age]": "fade * weak[age - 1]", "weak[first]": 1}
        e.factors.append(Term("weak[a]", lambda x: x.fade ** np.arange(e.ages)))


def spending(e):
    e.draw("interest", 0.002, 0.02)
    e.purchases = 0.0, *e.rng.uniform(0, e.until, 2).tolist()
    e.definitions["spent"] = f"discounted({e.total('I')}, interest)"


FEATURES = {  # with their chances
    strata: 0.5,
    events: 0.35,
    series: 0.25,
    delays: 0.25,
    seasons: 0.3,
    windows: 0.25,
    empty_groups: 0.25,
    counted_flows: 0.3,
    starts: 0.3,
    recurrences: 0.68,
    spending: 0.3,
}


def infection(e):
    """People are infected by mosquitoes or by each other, in one of three forms of incidence."""

    def seen(name):
        return f"delay({name}, lag)" if e.delayed else name

    if e.chance(0.4):
        e.start |= {"Sv": np.array([1990.0]), "Iv": np.array([10.0])}
        e.draw("bite", 0.1, 0.2), e.draw("death", 0.1, 0.2)
        bites = Term(
            f"bite * Sv * {e.total('I')} / {PEOPLE}",
            lambda x: x.bite * x.Sv * x.seen_now.I.sum() / PEOPLE,
        )
        mosquitoes = [Flow("Sv", "Iv", bites, infects=True)]
        e.linear("Iv", "Sv", "death")
        force = Term(seen("Iv"), lambda x: x.seen.Iv)
    elif e.ages:
        mosquitoes, e.fixed["C"] = [], e.rng.uniform(0.5, 1.5, (e.ages, e.ages))
        force = Term(f"sum(C[a, b] * {seen('I[b]')} for b)", lambda x: x.C @ x.seen.I)
    else:
        mosquitoes, force = [], Term(seen("I"), lambda x: x.seen.I)
    forms = [
        Term(f"1 / {PEOPLE}", lambda x: 1 / PEOPLE),
        Term("1 / N", lambda x: 1 / sum(getattr(x, name).sum() for name in e.people)),
        Term(f"1 / ({PEOPLE} + 2 * {e.total('I')})", lambda x: 1 / (PEOPLE + 2 * x.I.sum())),
    ]
    e.draw("beta", 0.35, 0.7)
    terms = [Term("beta", lambda x: x.beta), Term(e.each("S"), lambda x: x.S), force, *e.factors]
    terms.append(forms[e.rng.integers(len(forms))])

    def product(x):
        result = 1.0
        for term in terms:
            result = result * term.value(x)
        return result

    rate = Term(" * ".join(term.text for term in terms), product)
    e.flows += [Flow("S", e.people[1], rate, infects=True), *mosquitoes]


def life(e):
    """Latency, recovery and waning, and perhaps births, deaths and ageing."""
    if "E" in e.people:
        e.draw("sigma", 0.2, 0.6), e.linear("E", "I", "sigma")
    e.draw("gamma", 0.08, 0.16)
    if e.in_pairs:
        half = Term(f"gamma * {e.each('I')} / 2", lambda x: x.gamma * x.I / 2)
        arrow = f"2 {e.each('I')} -> {e.each('R')} + {e.each('S')}"
        e.flows += [Flow("I", "R", half, arrow=arrow), Flow("I", "S", half, arrow=arrow)]
    else:
        e.linear("I", "R", "gamma")
    e.draw("omega", 0.03, 0.1), e.linear("R", "S", "omega")
    if e.chance(0.5):
        e.draw("mu", 0.005, 0.02)
        born = PEOPLE / max(e.ages, 1)
        e.flows.append(Flow("", "S", Term(f"mu * {born!r}", lambda x: x.mu * born + 0 * x.S)))
        for name in e.people:
            e.linear(name, "", "mu")
        if e.ages and e.chance(0.6):
            e.draw("ageing", 0.005, 0.02)
            for name in e.people:
                e.linear(name, name, "ageing", ageing=True)


def make(seed):
    rng = np.random.default_rng([seed, 21])
    e = Epidemic(rng, until=float(rng.choice([60, 120, 200])))
    e.people = ["S", "E", "I", "R"] if e.chance(0.5) else ["S", "I", "R"]
    for feature, share in FEATURES.items():
        # Each has its own random numbers, so a new feature leaves the others as they were.
        e.rng = np.random.default_rng([seed, *feature.__name__.encode()])
        if e.chance(share):
            e.features.append(feature.__name__)
            feature(e)
    e.rng = rng
    sizes = PEOPLE * rng.dirichlet(np.full(max(e.ages, 1), 5))
    if e.empty_age and e.ages:
        sizes[0], sizes[-1] = sizes[0] + sizes[-1], 0
    shares = {"S": 0.99, "I": 0.01}
    e.start = {name: shares.get(name, 0) * sizes for name in e.people}
    infection(e), life(e)
    return e
