"""The papers' equations and closed forms, written out apart from the product."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import fsolve


def values(model, draw=None):
    return SimpleNamespace(**{**model.parameters, **({} if draw is None else dict(draw))})


def draws(table):
    return [SimpleNamespace(**row) for row in table.to_dict("records")]


def bites(p, nh, nv):
    if hasattr(p, "sigma_vh"):
        return p.sigma_vh / nh
    return p.sigma_v * p.sigma_h / (p.sigma_v * nv + p.sigma_h * nh)


def chitnis(y, t, p):
    sh, eh, ih, rh, sv, ev, iv = y
    nh, nv = sh + eh + ih + rh, sv + ev + iv
    fh, fv, b = p.mu_1h + p.mu_2h * nh, p.mu_1v + p.mu_2v * nv, bites(p, nh, nv)
    kh, kv = b * p.beta_hv * iv, b * (p.beta_vh * ih + p.beta_vh_tilde * rh)
    return [
        p.Lambda_h + p.psi_h * nh + p.rho_h * rh - (kh + fh) * sh,
        kh * sh - (p.nu_h + fh) * eh,
        p.nu_h * eh - (p.gamma_h + p.delta_h + fh) * ih,
        p.gamma_h * ih - (p.rho_h + fh) * rh,
        p.psi_v * nv - (kv + fv) * sv,
        kv * sv - (p.nu_v + fv) * ev,
        p.nu_v * ev - fv * iv,
    ]


def humans(immigration, birth, death, crowding):
    """The disease-free population, and its death rate."""
    n = (birth - death + np.sqrt((birth - death) ** 2 + 4 * crowding * immigration)) / (
        2 * crowding
    )
    return n, death + crowding * n


def chitnis_r0(p):
    nh, fh = humans(p.Lambda_h, p.psi_h, p.mu_1h, p.mu_2h)
    nv = np.maximum(p.psi_v - p.mu_1v, 0) / p.mu_2v
    b = bites(p, nh, nv)
    to_human = p.nu_v / (p.nu_v + p.psi_v) * b * nh * p.beta_hv / p.psi_v
    carried = p.beta_vh + p.beta_vh_tilde * p.gamma_h / (p.rho_h + fh)
    return np.sqrt(
        to_human * p.nu_h / (p.nu_h + fh) * b * nv * carried / (p.gamma_h + p.delta_h + fh)
    )


def ducrot(y, t, p):
    se, sa, ee, ea, ie, ia, ra, sv, ev, iv = y
    nh, nv = se + sa + ee + ea + ie + ia + ra, sv + ev + iv
    fh, fv = p.mu_h + p.mu_2h * nh, p.mu_v + p.mu_2v * nv
    ke, ka = p.c_ve * p.n_e * iv / nh, p.c_va * p.n_a * iv / nh
    kv = (p.c_av * p.n_a * ia + p.c_ev * p.n_e * ie + p.c_av_tilde * p.n_a * ra) / nh
    return [
        p.p * p.Lambda_h + p.lambda_h * nh + p.rho_e * ie - (ke + fh) * se,
        (1 - p.p) * p.Lambda_h + p.beta_a * ra - (ka + fh) * sa,
        ke * se - (p.nu_e + fh) * ee,
        ka * sa - (p.nu_a + fh) * ea,
        p.nu_e * ee - (p.alpha_e + p.gamma_e + p.rho_e + fh) * ie,
        p.nu_a * ea - (p.alpha_a + fh) * ia,
        p.alpha_e * ie + p.alpha_a * ia - (p.beta_a + fh) * ra,
        p.lambda_v * nv - (kv + fv) * sv,
        kv * sv - (p.nu_v + fv) * ev,
        p.nu_v * ev - fv * iv,
    ]


def ducrot_squares(p):
    """R0e and R0a, squared."""
    nh, fh = humans(p.Lambda_h, p.lambda_h, p.mu_h, p.mu_2h)
    adults = (1 - p.p) * p.Lambda_h / fh / nh
    vector = (
        np.maximum(p.lambda_v - p.mu_v, 0)
        / p.mu_2v
        / nh
        * p.nu_v
        / (p.nu_v + p.lambda_v)
        / p.lambda_v
    )
    immune = p.c_av_tilde * p.n_a / (p.beta_a + fh)
    child = (
        p.nu_e
        / (p.nu_e + fh)
        * (p.c_ev * p.n_e + p.alpha_e * immune)
        / (p.alpha_e + p.gamma_e + p.rho_e + fh)
    )
    adult = p.nu_a / (p.nu_a + fh) * (p.c_av * p.n_a + p.alpha_a * immune) / (p.alpha_a + fh)
    return vector * p.c_ve * p.n_e * (1 - adults) * child, vector * p.c_va * p.n_a * adults * adult


def ankomah_r0(p):
    ratio = (p.Delta_v / p.theta) / (p.Delta_h / p.lambda_h)
    human = p.rho_h / (p.rho_h + p.lambda_h) / (p.tau + p.lambda_h + p.sigma_h)
    return np.sqrt(
        p.beta_vh
        * p.beta_hv
        * p.vartheta**2
        * ratio
        * human
        * p.rho_v
        / (p.rho_v + p.theta)
        / p.theta
    )


def ngwa(y, p, lagged):
    sh, eh, ih, sv, ev, iv = y
    nh = sh + eh + ih
    mu, kh, kv = p.mu_1h + p.mu_2h * nh, p.c_vh * p.a_v * iv / nh, p.c_hv * p.a_v * ih / nh
    return [
        p.lambda_1h + p.lambda_2h * nh + p.r_h * ih - (kh + mu) * sh,
        kh * sh - (p.nu_h + mu) * eh,
        p.nu_h * eh - (p.r_h + p.gamma_h + mu) * ih,
        p.lambda_v * lagged * np.exp(-p.m * lagged - p.mu_1v * p.T) - (kv + p.mu_4v) * sv,
        kv * sv - (p.nu_v + p.mu_4v) * ev,
        p.nu_v * ev - p.mu_4v * iv,
    ]


def ngwa_t_human(p):
    nh, mu = humans(p.lambda_1h, p.lambda_2h, p.mu_1h, p.mu_2h)
    nv = (np.log(p.lambda_v / p.mu_4v) - p.mu_1v * p.T) / p.m
    human = p.nu_h / (p.nu_h + mu) / (p.r_h + p.gamma_h + mu)
    return p.c_vh * p.c_hv * p.a_v**2 * nv / nh * human * p.nu_v / (p.nu_v + p.mu_4v) / p.mu_4v


def method_of_steps(p, start, times, rtol=1e-11):
    """ngwa2001 as [time, state], one delay at a time."""
    y, found = np.array(start, float), np.empty((len(times), len(start)))
    if p.T == 0:
        return path(lambda y, t, p: ngwa(y, p, y[3:].sum()), p, start, times)

    def past(t, constant=y):
        return constant

    for left in np.arange(0, times[-1], p.T):
        right = min(left + p.T, times[-1])
        piece = solve_ivp(
            lambda t, y, past=past: ngwa(y, p, past(t - p.T)[3:].sum()),
            (left, right),
            y,
            "RK45" if rtol > 1e-9 else "DOP853",
            rtol=rtol,
            atol=rtol,
            dense_output=True,
        )
        past, y, here = piece.sol, piece.y[:, -1], (times >= left) & (times <= right)
        if here.any():
            found[here] = past(times[here]).T
    return found


def path(rates, p, start, times, rtol=1e-11, atol=1e-13, mxstep=10**6):
    return odeint(rates, list(start), times, (p,), rtol=rtol, atol=atol, mxstep=mxstep)


def equilibrium(rates, p, start, end=1e8, **tolerances):
    late = path(rates, p, start, [0, end], **tolerances)[-1]
    return fsolve(rates, late, (0, p), xtol=1e-12, full_output=True)[0]


def index(f, p, name, step=1e-4):
    """The local index of f(p), by central differences."""
    up, down = (
        f(SimpleNamespace(**vars(p) | {name: getattr(p, name) * (1 + s)})) for s in (step, -step)
    )
    return (up - down) / (2 * step * f(p))


def vaccination(y, t, p):
    s, v, i, r = y
    force = p.beta * i / (s + v + i + r)
    return [
        p.births + p.omega * (v + r) - (force + p.nu + p.mu) * s,
        p.nu * s - (p.leak * force + p.omega + p.mu) * v,
        force * (s + p.leak * v) - (p.gamma + p.mu) * i,
        p.gamma * i - (p.omega + p.mu) * r,
    ]


def stiff(y, t, p):
    s, e, i, r = y
    new = p.beta * s * i / 1000
    return [
        p.omega * r - new,
        new - p.sigma * e,
        p.sigma * e - p.gamma * i,
        p.gamma * i - p.omega * r,
    ]
