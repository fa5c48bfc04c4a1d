"""Making one check: run a case, hold it to its known answer, and time it."""

import functools
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import scipy.integrate
import scipy.stats

import jaxgrid as jg
from jaxgrid.cli import trial
from jaxgrid.cli.doctor import plan
from jaxgrid.cli.doctor.cases import ALPHA, BETA, CASES, Epidemic, Measured
from jaxgrid.cli.doctor.plan import Check, Finding, Verdict
from jaxgrid.engines.methods import Method

Result = TypeVar("Result")

#: A sound sampler misses one mean in 10^8 by so many standard errors.
SIGMAS = 5.7
#: What a method with a time step may be off by, besides.
STEP_BIAS = 0.015
#: `Euler` is first order, so it meets that only with a step far shorter than is timed.
EULER_STEP_WHEN_CHECKED = 0.02
EULER_STEP_WHEN_TIMED = 0.5
#: A GPU gets so many times the replicas or particles of one core.
GPU_FACTOR = 32
#: A call is repeated until it has taken this many seconds in all.
LEAST_SECONDS = 0.5


def _timed(call: Callable[[], Result]) -> tuple[float, Result]:
    """The seconds that a call takes on the wall's clock, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _calls_a_second(call: Callable[[], object]) -> float:
    """At the fastest of two or more calls."""
    laps: list[float] = []
    while len(laps) < 2 or sum(laps) < LEAST_SECONDS:
        laps.append(_timed(call)[0])
    return 1 / min(laps)


def _judged(estimates: list[Measured], bias: float) -> tuple[Verdict, str]:
    """Whether all the means are right, with the first one's figures or else the worst's."""

    def figures(estimate: Measured, index: int) -> str:
        mean, error, expected = (np.ravel(part)[index] for part in estimate[1:])
        return f"{estimate.name}: {mean:,.5g} ± {error:.2g} for {expected:,.5g}"

    for estimate in estimates:
        allowed = SIGMAS * estimate.error + bias * abs(estimate.expected)
        excess = abs(estimate.mean - estimate.expected) - allowed
        if not np.all(excess <= 0):
            return Verdict.WRONG, figures(estimate, int(np.argmax(excess)))
    return Verdict.RIGHT, figures(estimates[0], 0)


def _method(check: Check, euler_step: float) -> Method:
    """The sampler that a check names."""
    if check.method == "Euler":
        return jg.Euler(euler_step, backend=check.backend)
    if check.method == "Exact":
        return jg.Exact(backend=check.backend)
    return jg.TauLeap(backend=check.backend)


def _scaled(count: int, device: jax.Device) -> int:
    """So many replicas or particles for one core, and more for a GPU."""
    return count if device.platform == "cpu" else GPU_FACTOR * count


def _ensemble(check: Check, device: jax.Device) -> Finding:
    """One of the `CASES`."""
    case = CASES[check.case]()
    replicas = _scaled(case.replicas, device)

    def simulate(epidemic: Epidemic, euler_step: float) -> jg.Ensemble:
        return jg.simulate(
            epidemic.model,
            epidemic.start,
            epidemic.ts,
            until=epidemic.until,
            method=_method(check, euler_step),
            replicas=replicas,
            seed=0,
            devices=device,
            progress=False,
        )

    first_seconds, runs = _timed(lambda: simulate(case.known, EULER_STEP_WHEN_CHECKED))
    bias = 0.0 if check.method == "Exact" else STEP_BIAS
    verdict, remark = _judged(case.estimates(runs), bias)
    speed = replicas * _calls_a_second(lambda: simulate(case.timed, EULER_STEP_WHEN_TIMED))
    return Finding(verdict, remark, first_seconds, speed)


def _ward_log_likelihood(patients: int, reports: np.ndarray) -> float:
    """Of daily Poisson reports of those who have not yet recovered, by the forward algorithm."""
    counts = np.arange(patients + 1)
    overnight = scipy.stats.binom.pmf(counts, counts[:, None], np.exp(-ALPHA))
    chance = (counts == patients).astype(float)
    for report in reports:
        chance = (chance @ overnight) * scipy.stats.poisson.pmf(report, counts)
    return float(np.log(chance.sum()))


def _filter(check: Check, device: jax.Device) -> Finding:
    """The particle filter's likelihood, on a ward where nobody is infected anew."""
    patients = 200
    reports = np.array([150, 128, 90, 79, 51, 47, 30, 29, 17, 18])
    data = jg.Observations(1.0 + np.arange(len(reports)), {"I": reports})
    particles = _scaled(10_000, device)
    run = functools.partial(
        jg.particle_filter,
        jg.sir(jg.WellMixed(), 0.0, ALPHA),
        jg.Counts({"I": patients}),
        data,
        noise=jg.noise.Poisson(),
        particles=particles,
        method=jg.TauLeap(backend=check.backend),
        devices=device,
        progress=False,
    )
    first_seconds, filtered = _timed(run)
    # Each report adds a variance of about 1 / particles to the logarithm.
    error = np.sqrt(len(reports) / particles)
    expected = np.asarray(_ward_log_likelihood(patients, reports))
    estimate = Measured("log-likelihood", np.asarray(filtered.log_likelihood), error, expected)
    return Finding(*_judged([estimate], 0.0), first_seconds, _calls_a_second(run))


#: The town of the checks on the limit, so large that rounding does not matter; and its days.
TOWN = {"S": 999_000, "I": 1000}
DAYS = np.arange(2.0, 61, 2)


def _ill_by_scipy(beta: float) -> np.ndarray:
    """The infectious in that town on each of those days."""
    people = sum(TOWN.values())

    def slopes(_: float, state: np.ndarray) -> list[float]:
        susceptible, infectious = state
        infections = beta * susceptible * infectious / people
        return [-infections, infections - ALPHA * infectious]

    first = list(TOWN.values())
    return scipy.integrate.solve_ivp(slopes, (0, DAYS[-1]), first, t_eval=DAYS, rtol=1e-10).y[1]


def _limit(check: Check, device: jax.Device) -> Finding:
    """`solve` at many values of β, and its derivative in both directions, against SciPy."""
    model = jg.sir(jg.WellMixed(), BETA, ALPHA)
    solve = functools.partial(jg.solve, start=jg.Counts(TOWN), ts=DAYS, backend=check.backend)
    betas = np.linspace(BETA, 2 * BETA, _scaled(1024, device))
    run = functools.partial(solve, model, vary={"beta": betas})
    first_seconds, limits = _timed(run)

    def burden(beta: jax.Array) -> jax.Array:
        return solve(model.with_params(beta=beta)).totals["I"].sum()

    ill = limits.totals["I"][[0, -1]]
    expected = np.stack([_ill_by_scipy(betas[0]), _ill_by_scipy(betas[-1])])
    slopes = np.array([jax.grad(burden)(BETA), jax.jacfwd(burden)(BETA)])
    difference = (_ill_by_scipy(BETA + 1e-5) - _ill_by_scipy(BETA - 1e-5)).sum() / 2e-5
    estimates = [
        Measured("the infectious", ill, np.zeros(ill.shape), expected),
        Measured("their slope in β", slopes, np.zeros(2), np.full(2, difference)),
    ]
    return Finding(*_judged(estimates, 0.001), first_seconds, len(betas) * _calls_a_second(run))


def _fit(check: Check) -> Finding:
    """`calibrate`, on SciPy's solution of SIR."""
    run = functools.partial(
        jg.calibrate,
        jg.sir(jg.WellMixed(), 0.7, 0.4),
        jg.Counts(TOWN),
        jg.Observations(DAYS, {"I": np.round(_ill_by_scipy(BETA))}),
        fit=["beta", "alpha"],
        backend=check.backend,
        progress=False,
    )
    first_seconds, fit = _timed(run)
    found = np.array([fit.params["beta"], fit.params["alpha"]])
    estimate = Measured("β or α", found, np.zeros(2), np.array([BETA, ALPHA]))
    return Finding(*_judged([estimate], 0.005), first_seconds, _calls_a_second(run))


def examined(check: Check, device: jax.Device) -> Finding:
    """Make a check on a device."""
    with jax.default_device(device):
        if check.case == plan.TRIAL:
            seconds, _ = _timed(trial.check_every_kernel)
            return Finding(Verdict.RIGHT, "the kernels meet closed forms", seconds)
        if check.case == plan.FILTER:
            return _filter(check, device)
        if check.case == plan.LIMIT:
            return _limit(check, device)
        if check.case == plan.FIT:
            return _fit(check)
        return _ensemble(check, device)
