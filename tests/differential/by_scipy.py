"""SciPy's answers for one draw of an `Epidemic`. Nothing here comes from the product."""

from bisect import bisect_right
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

TIGHT = {"rtol": 1e-11, "atol": 1e-13}
INSIDE = 1e-11  # how far within a piece its rates are read, so that no jump at its ends is seen
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


class Reference:
    """The state vector holds the model's states, and then the count of cases."""

    def __init__(self, epidemic, drawn):
        self.e, self.p = epidemic, epidemic.fixed | dict(drawn)
        start = epidemic.start | {"cases": np.zeros(1)}
        ends = np.cumsum([len(x) for x in start.values()])
        self.places = {
            k: slice(end - len(x), end) for (k, x), end in zip(start.items(), ends, strict=True)
        }
        self.start = np.concatenate(list(start.values()))
        self.infected = np.r_[tuple(self.places[name] for name in epidemic.infected)]
        self.starts, self.pieces = [], []  # each a solution, and the parameters during it
        if epidemic.former:
            self.start = self.settled(
                self.start, self.p | {"beta": epidemic.former * self.p["beta"]}
            )

    def split(self, y):
        return {name: y[place] for name, place in self.places.items()}

    def named(self, t, y, p, infecting=None, past=None):
        now = SimpleNamespace(**self.split(y if infecting is None else infecting))
        seen = now if past is None else SimpleNamespace(**self.split(past))
        return SimpleNamespace(t=t, **p, **self.split(y), seen=seen, seen_now=now)

    def rates(self, x, flows=None):
        change = np.zeros(len(self.start))
        of = self.split(change)
        for flow in self.e.flows if flows is None else flows:
            amount = flow.rate.value(x)
            if flow.ageing:
                of[flow.source][:-1] -= amount[:-1]
                of[flow.target][1:] += amount[:-1]
                continue
            if flow.source:
                of[flow.source] -= amount
            if flow.target:
                of[flow.target] += amount
            if flow.source == "S" and flow.infects:
                of["cases"] += amount.sum()
        return change

    def _piece(self, t, stop, y, p, triggers):
        def rates(now, y):
            now = min(max(now, t + INSIDE), stop - INSIDE)
            past = self._at(now - p["lag"])[0] if self.e.delayed else None
            return self.rates(self.named(now, y, p, past=past))

        def crossing(event):
            def gap(now, y):
                return event.gap(self.named(now, y, p))

            gap.terminal, gap.direction = True, 1
            return gap

        events = [crossing(event) for event in triggers]
        found = solve_ivp(
            rates, (t, stop), y, "DOP853", dense_output=True, events=events, max_step=2, **TIGHT
        )
        assert found.success, found.message
        return found

    def _fire(self, event, t, y, p):
        event.apply(x := self.named(t, y, p))
        return np.concatenate([getattr(x, k) for k in self.places]), {k: getattr(x, k) for k in p}

    def _integrate(self):
        """From break to break. No piece is longer than the delay, so its past is known."""
        e, t, y, p = self.e, 0.0, self.start, self.p
        timed = [event for event in e.events.values() if event.times]
        firings = {at: x for x in timed for at in x.times(SimpleNamespace(**p), e.until)}
        triggers = [event for event in e.events.values() if event.gap]
        breaks = [*firings, *(at for series in e.series.values() for at in series["times"])]
        if e.delayed:
            breaks += list(np.arange(0, e.until, p["lag"]))
        for stop in sorted({*(at for at in breaks if 0 < at < e.until), e.until}):
            while t < stop:
                found = self._piece(t, stop, y, p, triggers)
                self.starts.append(t), self.pieces.append((found.sol, p))
                t, y = found.t[-1], found.y[:, -1]
                if found.status == 1:
                    fired = next(k for k, times in enumerate(found.t_events) if len(times))
                    y, p = self._fire(triggers.pop(fired), t, y, p)
            if stop in firings:
                y, p = self._fire(firings[stop], t, y, p)

    def _at(self, t):
        if t <= 0:
            return self.start, self.p
        path, p = self.pieces[bisect_right(self.starts, t) - 1]
        return path(t), p

    @cached_property
    def path(self):
        self._integrate()
        return [piece for piece, _ in self.pieces]

    def read(self, name, y):
        """A state's total, one of its elements, or a definition."""
        name, _, label = name.rstrip("]").partition("[")
        of = self.split(y)
        if name == "prevalence":
            return of["I"].sum(0) / sum(of[x].sum(0) for x in self.e.people)
        return of[name][int(label) - 1] if label else of[name].sum(0)

    def at(self, name, t):
        assert self.path
        y, p = self._at(t)
        if name == "recent":
            return self.at("cases", t) - self.at("cases", t - self.e.window)
        if name == "spent":  # which is asked for at the end
            lumps = [self.at("S", day) * np.exp(-p["interest"] * day) for day in self.e.purchases]
            return self.e.until * self.mean("I", p["interest"]) + sum(lumps)
        if name != "Rt":
            return self.read(name, y)
        f, v = self.generations(t, y, p)
        return radius(f @ np.linalg.inv(v))

    def mean(self, name, interest=0):
        total = 0.0
        for piece in self.path:
            half = np.diff(piece.ts)[:, None] / 2
            times = piece.ts[:-1, None] + half * (1 + NODES)
            weights = half * WEIGHTS * np.exp(-interest * times)
            total += weights.ravel() @ self.read(name, piece(times.ravel()))
        return total / self.e.until

    def maximum(self, name):
        found = []
        for piece in self.path:
            times = np.linspace(piece.t_min, piece.t_max, 400)
            values = self.read(name, piece(times))
            k = values.argmax()
            best = minimize_scalar(
                lambda t, piece=piece: -self.read(name, piece(t)),
                bounds=(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]),
                options={"xatol": 1e-9},
            )
            found += [values[k], -best.fun]
        return max(found)

    def generations(self, t, y, p):
        """F and V, a column for each single case put in turn. All else is held as it is in y."""
        new = [flow for flow in self.e.flows if flow.infects]
        others = [flow for flow in self.e.flows if not flow.infects]
        cases = np.eye(len(y))[self.infected]
        f = [self.rates(self.named(t, y, p, infecting=case), new) for case in cases]
        v = [-self.rates(self.named(t, case, p), others) for case in cases]
        return np.array(f).T[self.infected], np.array(v).T[self.infected]

    def settled(self, y, p=None):
        def rates(t, y):
            change = self.rates(self.named(0, y, p or self.p))
            change[self.places["cases"]] = 0
            return change

        return solve_ivp(rates, (0, 1e6), y, "LSODA", **TIGHT).y[:, -1]

    def r0(self):
        of = self.split(free := self.start.copy())
        for name in self.e.infected:
            of["Sv" if name == "Iv" else "S"] += of[name]
            of[name] *= 0
        free = self.settled(free)
        f, v = self.generations(0, free, self.p)
        constant = radius(f @ np.linalg.inv(v))
        if not self.e.period:
            return constant
        swing = self.generations(self.e.period / 4, free, self.p)[0] - f

        def growth(r0):
            def rates(t, x):
                new = f + swing * np.sin(2 * np.pi * t / self.e.period)
                return ((new / r0 - v) @ x.reshape(v.shape)).ravel()

            found = solve_ivp(rates, (0, self.e.period), np.eye(len(v)).ravel(), "DOP853", **TIGHT)
            return np.log(radius(found.y[:, -1].reshape(v.shape)))

        return brentq(growth, constant / 2, 2 * constant, xtol=1e-12)

    def cycle_mean(self, name):
        def rates(t, z):
            return [*self.rates(self.named(t, z[:-1], self.p)), self.read(name, z[:-1])]

        y, counted = self.start, self.places["cases"].start
        for _ in range(1000):
            *after, area = solve_ivp(rates, (0, self.e.period), [*y, 0], "DOP853", **TIGHT).y[:, -1]
            if np.allclose(after[:counted], y[:counted], rtol=1e-11, atol=1e-12):
                return area / self.e.period
            y = np.array(after)
        raise AssertionError("The path does not settle on a cycle of one period.")

    def output(self, text, points):
        """The columns of an output, as the product names it."""
        name, _, when = text.partition("@")
        ways = {
            "": self.r0,
            "series": lambda: [self.at(name, t) for t in np.linspace(0, self.e.until, points)],
            "max": lambda: self.maximum(name),
            "mean": lambda: self.mean(name),
            "equilibrium": lambda: self.read(name, self.settled(self.start)),
            "cycle_mean": lambda: self.cycle_mean(name),
        }
        return np.atleast_1d(ways[when]() if when in ways else self.at(name, float(when)))
