"""Stratified models to test on, and the same equations by hand."""

from types import SimpleNamespace

import numpy as np

import ensemble.formats.loading  # noqa: F401 (it reads tables for a model)
from ensemble.model.layout.document import Document
from ensemble.model.model import from_document

SEIRS = {
    "S[a] -> E[a]": "beta * S[a] * sum(C[a, b] * I[b] / N[b] for b)",
    "E[a] -> I[a]": "sigma * E[a]",
    "I[a] -> R[a]": "gamma * I[a]",
    "R[a] -> S[a]": "omega * R[a]",
}
AGEING = {
    "-> S[first]": "mu * sum(S + E + I + R)",
    **{f"{x}[a] -> {x}[a + 1]": f"ageing * {x}[a]" for x in "SEIR"},
    **{f"{x}[a] ->": f"mu * {x}[a]" for x in "SEIR"},
}


def build(**sections):
    return from_document(Document(sections))


def seirs(n, ageing=False, **changes):
    """SEIRS with n ages and a full contact matrix."""
    rng, age = np.random.default_rng(n), np.arange(n)
    contacts = (np.exp(-np.abs(age[:, None] - age) / (0.15 * n)) + 0.2) * rng.uniform(
        0.7, 1.3, (n, n)
    )
    parameters = {
        "N[age]": (1e5 * rng.uniform(0.5, 1.5, n)).tolist(),
        "C[age, age]": (contacts / contacts.sum(1).mean()).tolist(),
        "beta": {"value": 0.5, "range": [0.3, 0.7]},
        "sigma": {"value": 0.25, "range": [0.2, 0.5]},
        "gamma": {"value": 0.2, "range": [0.1, 0.25]},
        "omega": {"value": 0.01, "range": [0.003, 0.02]},
    }
    if ageing:
        parameters |= {"mu": {"value": 1e-4, "percent": 20}, "ageing": n * 1e-4}
    return build(
        infected=["E", "I"],
        strata={"age": n},
        states={"S[age]": "N[age] - I[age]", "E[age]": 0, "I[age]": 10, "R[age]": 0},
        parameters=parameters | changes,
        flows=SEIRS | (AGEING if ageing else {}),
    )


def seirs_rates(y, t, p):
    s, e, i, r = y.reshape(4, -1)
    new = p.beta * s * (p.C @ (i / p.N))
    return np.concatenate(
        [p.omega * r - new, new - p.sigma * e, p.sigma * e - p.gamma * i, p.gamma * i - p.omega * r]
    )


def seirs_generations(p):
    """F and V, as a textbook would have them written out."""
    one, none = np.eye(len(p.N)), np.zeros(p.C.shape)
    f = np.block([[none, p.beta * p.N[:, None] * p.C / p.N], [none, none]])
    return f, np.block([[p.sigma * one, none], [-p.sigma * one, p.gamma * one]])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def values(model, **changes):
    return SimpleNamespace(
        **{name: model.array(name) for name in model.system.parameters} | changes
    )
