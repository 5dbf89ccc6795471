"""Each way of doing a job, as a function of the draws and a tolerance.

Only the contenders named `ours...` import the product, so the peers keep JAX's default settings.
"""

import ast
import functools
import inspect
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import oracles  # noqa: E402


def ours(job):
    import ensemble

    model = ensemble.load_model(job.model)

    def solve(draws, tol):
        return ensemble.simulate(
            model, draws, job.times, rtol=tol, atol=tol, device=job.device
        ).values

    return solve


def ours_derivatives(job):
    import ensemble

    model = ensemble.load_model(job.model)
    outputs = [f"{state}@series" for state in model.states]
    options = {"wrt": job.wrt, "until": job.until, "points": job.points, "device": job.device}

    def solve(draws, tol):
        table = ensemble.local_sensitivity(model, outputs, draws, rtol=tol, atol=tol, **options)
        shape = len(draws), len(outputs), len(job.times), -1
        return table["derivative"].to_numpy().reshape(shape).swapaxes(1, 2)

    return solve


def ours_equilibria(job):
    import ensemble

    model = ensemble.load_model(job.model)
    outputs = ["R0", *(f"{state}@equilibrium" for state in model.states)]

    def solve(draws, tol):
        values = ensemble.local_sensitivity(model, outputs, draws, device=job.device)["value"]
        return values.to_numpy().reshape(len(draws), 1, len(outputs), -1)[..., 0]

    return solve


def plain_jax(job, transform=lambda f: f):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    rates = getattr(oracles, job.rates)

    def field(t, y, p):
        return jnp.stack(rates(y, t, SimpleNamespace(**dict(zip(job.names, p, strict=True)))))

    def one(p, tol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(), 0.0, job.times[-1], None, jnp.array(job.start),
            args=p,
            saveat=diffrax.SaveAt(ts=job.times),
            stepsize_controller=diffrax.PIDController(tol, tol),
            adjoint=diffrax.ForwardMode(), max_steps=100_000,
        ).ys  # fmt: skip

    solve = jax.jit(jax.vmap(transform(one), (0, None)))
    return lambda draws, tol: np.asarray(solve(draws.to_numpy(), jnp.float64(tol)))


def plain_jacfwd(job):
    import jax

    return plain_jax(job, jax.jacfwd)


def roadrunner(job):
    import roadrunner

    runner = roadrunner.RoadRunner(job.sbml)

    def solve(draws, tol):
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tol, tol / 100
        found, places = [], np.arange(len(job.names), dtype=np.int32)
        for row in draws.to_numpy():
            runner.reset()
            runner.model.setGlobalParameterValues(places, np.ascontiguousarray(row))
            found.append(np.array(runner.simulate(0, job.times[-1], len(job.times)))[:, 1:])
        return np.array(found)

    return solve


def heyoka(job):
    """Taylor's method in batches of 8, with `fast_math`. The tolerance sets its order."""
    import heyoka as hy

    states = [hy.expression(f"y{k}") for k in range(len(job.start))]
    p = SimpleNamespace(**{name: hy.par[k] for k, name in enumerate(job.names)})
    equations = list(zip(states, getattr(oracles, job.rates)(states, hy.time, p), strict=True))
    start, grid = (np.repeat(np.array(x, float)[:, None], 8, 1) for x in (job.start, job.times))

    @functools.cache
    def integrator(tol):
        return hy.taylor_adaptive_batch(equations, start, tol=tol, fast_math=True)

    def solve(draws, tol):
        batch, rows = integrator(tol), draws.to_numpy()
        found = np.empty((len(rows), len(job.times), len(job.start)))
        for first in range(0, len(rows), 8):
            batch.set_time(0.0)
            batch.state[:], batch.pars[:] = start, rows[first : first + 8].T[: len(batch.pars)]
            found[first : first + 8] = batch.propagate_grid(grid)[1].transpose(2, 0, 1)
        return found

    return solve


def as_a_tuple(rates):
    """The function with a tuple for the list that it returns, which numba would allocate."""
    tree = ast.parse(inspect.getsource(rates))
    returned = tree.body[0].body[-1]
    returned.value = ast.Tuple(returned.value.elts, ast.Load())
    scope = dict(vars(oracles))
    exec(compile(ast.fix_missing_locations(tree), oracles.__file__, "exec"), scope)
    return scope[rates.__name__]


def numba(job):
    """A loop over the draws, by Dormand and Prince's method with dense output, as SciPy has it."""
    import collections

    import numba
    from numba.extending import register_jitable
    from scipy.integrate import RK45

    a, b, e, dense = (np.array(x) for x in (RK45.A, RK45.B, RK45.E, RK45.P))
    weights = np.vstack([np.pad(a, ((0, 0), (0, 1))), b])
    register_jitable(fastmath=True, error_model="numpy")(oracles.bites)
    rates = numba.njit(as_a_tuple(getattr(oracles, job.rates)), fastmath=True, error_model="numpy")
    parameters, n = collections.namedtuple("P", job.names), len(job.start)

    @numba.njit(fastmath=True, error_model="numpy")
    def one(p, start, times, tol, found):
        y, trial, k = start.copy(), start.copy(), np.empty((7, n))
        t, h, saved, found[0] = 0.0, 1e-4 * times[-1], 1, start
        for i, rate in enumerate(rates(y, t, p)):
            k[0, i] = rate
        while saved < len(times):
            for stage in range(1, 7):
                for i in range(n):
                    trial[i] = y[i]
                    for j in range(stage):
                        trial[i] += h * weights[stage, j] * k[j, i]
                for i, rate in enumerate(rates(trial, t, p)):
                    k[stage, i] = rate
            squared = 1e-30
            for i in range(n):
                error = 0.0
                for j in range(7):
                    error += h * e[j] * k[j, i]
                squared += (error / (tol + tol * max(abs(y[i]), abs(trial[i])))) ** 2 / n
            if squared <= 1:
                while saved < len(times) and times[saved] <= t + h:
                    x = (times[saved] - t) / h
                    found[saved] = y
                    for j in range(7):
                        d = dense[j]
                        weight = h * x * (d[0] + x * (d[1] + x * (d[2] + x * d[3])))
                        for i in range(n):
                            found[saved, i] += weight * k[j, i]
                    saved += 1
                t += h
                for i in range(n):
                    y[i], k[0, i] = trial[i], k[6, i]
            h *= min(10.0, max(0.2, 0.9 * squared**-0.1))

    def solve(draws, tol):
        found, start = np.empty((len(draws), len(job.times), n)), np.array(job.start, float)
        for row, own in zip(draws.to_numpy().tolist(), found, strict=True):
            one(parameters(*row), start, job.times, tol, own)
        return found

    return solve


def _loop(one):
    return lambda draws, tol: np.array([one(p, tol) for p in oracles.draws(draws)])


def odeint(job):
    rates = getattr(oracles, job.rates)
    return _loop(lambda p, tol: oracles.path(rates, p, job.start, job.times, tol, tol))


def method_of_steps(job):
    return _loop(lambda p, tol: oracles.method_of_steps(p, job.start, job.times, tol))


def odeint_fsolve(job, end=1e6):
    """A draw on which odeint stalls is cut short, as a modeller would have it."""

    def one(p, tol):
        rest = oracles.equilibrium(
            oracles.chitnis, p, job.start, end, rtol=tol, atol=tol, mxstep=5000
        )
        return [[oracles.chitnis_r0(p), *rest]]

    return _loop(one)


def settled(job):
    """The reference for equilibria."""
    return _loop(
        lambda p, _: [[oracles.chitnis_r0(p), *oracles.equilibrium(oracles.chitnis, p, job.start)]]
    )


def differences(job):
    """The reference for derivatives: fourth-order differences of a tight SciPy solve."""
    solve = odeint(job)

    def slope(draws, name, tol):
        at = [
            solve(draws.assign(**{name: draws[name] * (1 + k * 1e-3)}), tol) for k in (-2, -1, 1, 2)
        ]
        return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (
            12e-3 * draws[name].to_numpy()[:, None, None]
        )

    return lambda draws, tol: np.stack([slope(draws, name, tol) for name in job.wrt], axis=-1)
