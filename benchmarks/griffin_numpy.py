"""griffin2014 with nets in vectorised NumPy, as a modeller would write it. It shares no code."""

from types import SimpleNamespace

import numpy as np

EDGES = [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80]
STEP = 0.25  # days; with half a day, Heun's method is unstable


class Griffin:
    """People are [state, age, biting group, net]: S, T, D, A, U, P, and then IB, ICA, ID, ICM."""

    def __init__(self, values):
        self.p = p = SimpleNamespace(**values)
        edge = 365 * np.array(EDGES)[:, None, None]
        width = np.diff(edge, axis=0)
        self.ageing = np.concatenate([1 / width, 0 * width[:1]])
        self.out = p.eta + self.ageing
        self.share = np.cumprod(np.r_[[[[p.eta]]], self.ageing[:-1]] / self.out, axis=0)
        self.psi = 1 - p.rho * np.exp(-edge / p.a0)
        self.omega = (self.psi * self.share).sum()
        x, w = np.polynomial.hermite_e.hermegauss(5)
        w, zeta = w / w.sum(), np.exp(np.sqrt(p.sigma2) * x)
        self.bitten = self.psi * (zeta / (w @ zeta))[:, None]
        self.cover = np.array([1 - p.net_coverage, p.net_coverage])
        self.born = w[:, None] * self.cover
        self.fd = 1 - (1 - p.fD0) / (1 + (edge / p.aD) ** p.gammaD)
        self.under_5 = (edge < 5 * 365) / self.share[edge < 5 * 365].sum()
        aged_2_10 = (edge >= 2 * 365) & (edge < 10 * 365)
        self.aged_2_10 = aged_2_10 / self.share[aged_2_10].sum()
        self.twenty = EDGES.index(20)
        younger, older = width[self.twenty - 1 : self.twenty + 1].ravel()
        self.of_older = younger / (younger + older)

    def newborn(self, ICA):
        younger, older = ICA[self.twenty - 1 : self.twenty + 1]
        return self.p.PM * (younger + self.of_older * (older - younger))

    def infects(self, IB):
        p = self.p
        return p.b0 * (p.b1 + (1 - p.b1) / (1 + (IB / p.IB0) ** p.kB))

    def phi(self, IC):
        p = self.p
        return p.phi0 * (p.phi1 + (1 - p.phi1) / (1 + (IC / p.IC0) ** p.kC))

    def seen(self, ID):
        p = self.p
        return p.d1 + (1 - p.d1) / (1 + self.fd * (ID / p.ID0) ** p.kD)

    def infective(self, people, biting):
        p, (_, T, D, A, U, _, _, _, ID, _) = self.p, people
        cA = p.cU + (p.cD - p.cU) * self.seen(ID) ** p.gamma1
        each = 0.322 * p.cD * T + p.cD * D + cA * A + p.cU * U
        return (each * self.bitten * biting).sum() / self.omega

    def start(self):
        """People, mosquitoes and the three delayed quantities at the equilibrium. It sets K."""
        p, eir = self.p, self.p.EIR / 365 * self.bitten * np.ones(2)

        def by_age(gain, duration, below=0):
            ages = []
            for each, out in zip(gain, self.out, strict=True):
                ages.append(below := (each + out * below) / (1 / duration + out))
            return np.array(ages)

        IB = by_age(eir / (1 + eir * p.uB), p.dB)
        force = eir * self.infects(IB)
        ICA = by_age(force / (1 + force * p.uCA), p.dCA)
        ID = by_age(force / (1 + force * p.uD), p.dID)
        ICM = by_age(0 * eir, p.dCM, self.newborn(ICA))
        ill = self.phi(ICA + ICM) * force
        flows = np.zeros((*eir.shape, 6, 6))
        moves = [(1, 5, p.rT), (2, 3, p.rD), (3, 4, p.rA), (4, 0, p.rU), (5, 0, p.rP)]
        moves += [(k, 1, p.treated * ill) for k in (0, 3, 4)]
        moves += [(k, 2, (1 - p.treated) * ill) for k in (0, 3, 4)]
        for source, target, rate in [*moves, (0, 3, force - ill), (4, 3, force - ill)]:
            flows[..., target, source] += rate
            flows[..., source, source] -= rate
        ages, entering = [], p.eta * self.born[..., None] * np.eye(6)[0]
        for within, out, ageing in zip(flows, self.out, self.ageing, strict=True):
            ages.append(np.linalg.solve(out * np.eye(6) - within, entering[..., None])[..., 0])
            entering = ageing * ages[-1]
        people = np.concatenate([np.moveaxis(np.array(ages), -1, 0), [IB, ICA, ID, ICM]])

        biting = p.Q0 / (p.tau1 + p.tau2)
        forcev, Iv = self.infective(people, biting), p.EIR * self.omega / (365 * biting)
        Sv = Iv * p.mu0 / (forcev * np.exp(-p.mu0 * p.eip))
        adults = Sv * (forcev + p.mu0) / p.mu0
        pupae = 2 * p.dP * p.mu0 * adults
        L = p.dL * (p.muP + 1 / p.dP) * pupae
        early, late = [p.muE, p.muE + 1 / p.dEL], [p.muL * p.gammaL, p.muL + 1 / p.dL]
        crowding = np.roots(
            np.polysub(np.polymul(early, late), [p.eggs * adults / (p.dEL * L)])
        ).max()
        E = p.dEL * np.polyval(late, crowding) * L
        self.K = (E + L) / crowding
        mosquitoes = np.array([E, L, pupae, Sv, adults - Sv - Iv, Iv, 0])  # and the count of cases
        return people, mosquitoes, (force, forcev, p.mu0 * Iv)

    def rates(self, people, mosquitoes, lagged, fresh):
        """The rates of both, and the delayed quantities. `fresh` is None before any net."""
        p, (force, forcev, matured) = self.p, lagged
        S, T, D, A, U, P, IB, ICA, ID, ICM = people
        E, L, pupae, Sv, Ev, Iv, _ = mosquitoes
        killed = repelled = 0
        if fresh is not None:
            killed, repelled = p.kill * fresh, p.repel_old + (p.repel - p.repel_old) * fresh
        fed = np.array([1, 1 - p.in_bed * (killed + repelled)])
        Z, W = p.Q0 * p.net_coverage * p.in_bed * repelled, 1 - p.Q0 + p.Q0 * self.cover @ fed
        f, p1 = 1 / (p.tau1 / (1 - Z) + p.tau2), np.exp(-p.mu0 * p.tau1)
        mu = -f * np.log(W * p1 / (1 - Z * p1) * np.exp(-p.mu0 * p.tau2))
        biting = f * p.Q0 * fed / W
        eir = self.bitten * (biting * Iv / self.omega)
        ill = self.phi(ICA + ICM) * force
        cases = ill * (S + A + U)
        change = np.array(
            [
                p.rU * U + p.rP * P - force * S,
                p.treated * cases - p.rT * T,
                (1 - p.treated) * cases - p.rD * D,
                (force - ill) * (S + U) + p.rD * D - (ill + p.rA) * A,
                p.rA * A - (force + p.rU) * U,
                p.rT * T - p.rP * P,
                eir / (1 + eir * p.uB) - IB / p.dB,
                force / (1 + force * p.uCA) - ICA / p.dCA,
                force / (1 + force * p.uD) - ID / p.dID,
                -ICM / p.dCM,
            ]
        )
        change -= self.out * people
        change[:6, 1:] += self.ageing[:-1] * people[:6, :-1]
        change[6:, 1:] += self.out[1:] * people[6:, :-1]
        change[0, 0] += p.eta * self.born
        change[9, 0] += self.out[0] * self.newborn(ICA)
        crowding = (E + L) / self.K
        of_mosquitoes = [
            p.eggs * (Sv + Ev + Iv) - (p.muE * (1 + crowding) + 1 / p.dEL) * E,
            E / p.dEL - (p.muL * (1 + p.gammaL * crowding) + 1 / p.dL) * L,
            L / p.dL - (p.muP + 1 / p.dP) * pupae,
            pupae / (2 * p.dP) - (forcev + mu) * Sv,
            forcev * Sv - matured - mu * Ev,
            matured - mu * Iv,
            (cases * self.under_5).sum(),
        ]
        maturing = forcev * Sv * np.exp(-mu * p.eip)
        delayed = eir * self.infects(IB), self.infective(people, biting), maturing
        return change, np.array(of_mosquitoes), delayed

    def run(self, days):
        """Prevalence from 2 to 10, and cases under 5. Each end of a step has a past of its own."""
        p = self.p
        people, mosquitoes, before = self.start()
        lags = [round(lag / STEP) for lag in (p.dE, p.lag, p.eip)]
        pasts = [], []

        def rates(step, end, people, mosquitoes):
            since = step * STEP - p.net_start
            fresh = 2 ** (-(since % p.net_interval + end * STEP) / p.net_half_life)
            lagged = [
                pasts[end][step - lag][k] if step >= lag else before[k]
                for k, lag in enumerate(lags)
            ]
            *both, delayed = self.rates(people, mosquitoes, lagged, fresh if since >= 0 else None)
            pasts[end].append(delayed)
            return both

        for step in range(round(days / STEP)):
            a, b = rates(step, 0, people, mosquitoes)
            c, d = rates(step, 1, people + STEP * a, mosquitoes + STEP * b)
            people, mosquitoes = people + STEP / 2 * (a + c), mosquitoes + STEP / 2 * (b + d)
        _, T, D, A, _, _, _, _, ID, _ = people
        return np.array([((T + D + self.seen(ID) * A) * self.aged_2_10).sum(), mosquitoes[-1]])
