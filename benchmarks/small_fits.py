"""Small solves, gradients and fits, beside SciPy, CasADi and equations written by hand in JAX.

With an earlier release first on the path, the same sections time that one. Run as a script, it
makes one first fit in a new process.
"""

import inspect
import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special
from haiti import Haiti

import jaxgrid as jg

HAS_BACKENDS = "backend" in inspect.signature(jg.solve).parameters


def fastest(call, repeats):
    """The least seconds that a call takes, once it has been made before."""
    laps = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(call())
        laps.append(time.perf_counter() - began)
    return min(laps[1:])


class School:
    """SIR by least squares, on the boarding school's influenza of 1978: two unknowns."""

    ts = np.arange(1.0, 15)
    seen = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
    guess = np.array([1.0, 0.5])
    first = np.array([762.0, 1.0])

    def slopes(self, state, rates):
        infections = rates[0] * state[0] * state[1] / 763
        return -infections, infections - rates[1] * state[1]

    def predicted(self, states):
        return states[1:, 1]

    def misses(self, mean):
        return mean - self.seen

    def variance(self, mean):
        return np.ones_like(mean)

    def by_jaxgrid(self):
        model, start = jg.sir(jg.WellMixed(), *self.guess), jg.Counts({"S": 762, "I": 1})
        data = jg.Observations(self.ts, {"I": self.seen})
        return jg.calibrate(model, start, data, fit=["beta", "alpha"], noise=jg.noise.Gaussian())


class Ages:
    """SEIR in 16 ages, with β by age and α from Poisson counts by week: 17 unknowns."""

    ts = np.arange(7.0, 141, 7)
    guess = np.append(np.full(16, 0.04), 0.2)
    first = np.repeat([99_990.0, 0, 10], 16)
    contacts = 0.3 + 3 * np.exp(-abs(np.subtract.outer(np.arange(16), np.arange(16))))

    def __init__(self):
        true = np.append(0.05 * (1 + 0.3 * np.sin(np.arange(16))), 0.25)
        self.seen = np.random.default_rng(0).poisson(self.predicted(by_odeint(self, true)))

    def slopes(self, state, rates):
        S, E, I = state[:16], state[16:32], state[32:]
        infections = rates[:16] * S * (self.contacts @ I) / 100_000
        return -infections, infections - E / 3, E / 3 - rates[16] * I

    def predicted(self, states):
        return states[:-1, :16] - states[1:, :16] + 1e-6

    def misses(self, mean):
        deviance = 2 * (scipy.special.xlogy(self.seen, self.seen / mean) - self.seen + mean)
        return np.ravel(np.sign(self.seen - mean) * np.sqrt(np.maximum(deviance, 0)))

    def variance(self, mean):
        return mean

    def by_jaxgrid(self):
        model = jg.seir(jg.WellMixed(), beta=0.04, alpha=0.2, sigma=1 / 3)
        model = model.stratify("age", [f"a{k}" for k in range(16)], self.contacts)
        model = model.with_params(beta=jg.By("age", self.guess[:16]))
        data = jg.Observations(self.ts, {"infection": self.seen})
        start = jg.Counts({"S": 99_990, "I": 10})
        return jg.calibrate(model, start, data, fit=["beta", "alpha"], starts=1)


def by_odeint(case, rates):
    def slope(state, _):
        return np.hstack(case.slopes(state, rates))

    return scipy.integrate.odeint(slope, case.first, np.append(0, case.ts))


def scipy_fitter(case):
    def misses(logs):
        return case.misses(case.predicted(by_odeint(case, np.exp(logs))))

    return lambda: scipy.optimize.least_squares(misses, np.log(case.guess), diff_step=1e-5)


def casadi_fitter(case):
    """Fisher scoring, on CVODES and its forward sensitivities."""
    import casadi

    state, rates = casadi.SX.sym("state", len(case.first)), casadi.SX.sym("rates", len(case.guess))
    equations = {"x": state, "p": rates, "ode": casadi.vertcat(*case.slopes(state, rates))}
    options = {"reltol": 1e-7, "abstol": 1e-5, "linear_multistep_method": "adams"}
    options["nonlinear_solver_iteration"] = "functional"
    flow = casadi.integrator("flow", "cvodes", equations, 0, np.append(0, case.ts), options)
    logs = casadi.MX.sym("logs", len(case.guess))
    mean = casadi.vec(case.predicted(flow(x0=case.first, p=casadi.exp(logs))["xf"].T))
    with_slopes = casadi.Function("with_slopes", [logs], [mean, casadi.jacobian(mean, logs)])

    def fit():
        logs = np.log(case.guess)
        for _ in range(100):
            mean, slopes = (part.full() for part in with_slopes(logs))
            spread = np.sqrt(case.variance(mean))
            misses = case.seen.reshape(-1, 1, order="F") - mean
            step = np.linalg.lstsq(slopes / spread, misses / spread)[0].ravel()
            logs = logs + step * min(1, 0.3 / abs(step).max())
            if abs(step).max() < 1e-5:
                break
        return np.exp(logs)

    return fit


CASES = {"school": School, "ages": Ages}
FITTERS = {"jaxgrid": lambda case: case.by_jaxgrid, "SciPy": scipy_fitter, "CasADi": casadi_fitter}


def one_first_fit(name, fitter):
    """Prints the seconds of a first fit, with jaxgrid's summary, and those of a refit."""
    case = CASES[name]()
    if fitter == "CasADi":
        import casadi  # noqa: F401 (imports are not timed)
    assert jg.calibrate
    began = time.perf_counter()
    fit = FITTERS[fitter](case)
    result = fit()
    if fitter == "jaxgrid":
        result.summary()
    print(json.dumps([time.perf_counter() - began, fastest(fit, 5)]))


def first_fit():
    """From the end of the imports to a first fit, with an empty cache; and a refit."""
    rows = []
    for name in CASES:
        for fitter in FITTERS:
            command = [sys.executable, __file__, name, fitter]
            environment = os.environ | {"JAXGRID_CACHE": "off"}
            printed = subprocess.run(command, env=environment, capture_output=True, check=True)
            first, again = json.loads(printed.stdout.splitlines()[-1])
            rows.append({"fit": name, "by": fitter, "first, s": first, "again, ms": 1e3 * again})
    return rows


def small_solves():
    """SIR among 1,000 people, at 101 times: one plain call, and 10,000 values of β."""
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10})
    ts = np.arange(101.0)
    betas = np.linspace(0.3, 0.8, 10_000)

    def slope(state, _):
        infections = 0.5 * state[0] * state[1] / 1000
        return -infections, infections - 0.25 * state[1], 0.25 * state[1]

    calls = {
        "one, by SciPy's odeint": lambda: scipy.integrate.odeint(
            slope, (990, 10, 0), ts, rtol=1e-6, atol=1e-6
        ),
        "one": lambda: jg.solve(model, start, ts).totals["I"],
        "10,000": lambda: jg.solve(model, start, ts, vary={"beta": betas}).totals["I"],
    }
    return [
        {"solves": name, "ms": 1e3 * fastest(call, 5 if name == "10,000" else 100)}
        for name, call in calls.items()
    ]


def regions_gradient():
    """The likelihood and its gradient, for 63 days of SIR in 27 regions with a covariate."""
    sites, days = 27, 63
    rng = np.random.default_rng(0)
    links = (1 - np.eye(sites)) / sites
    people = rng.uniform(1e6, 1e7, sites).round()
    covariate = np.cumsum(rng.normal(-0.005, 0.03, (days + 1, sites)), axis=0)
    first = np.stack([people - 100, np.full(sites, 100.0), 0 * people, 0 * people])
    laplacian = links - np.diag(links.sum(axis=1))

    def reports_by_hand(values):
        """One classical Runge-Kutta step a day."""
        a, b, mu = values

        def slope(state, x):
            S, I, R, _ = state
            infections = jnp.exp(a + b * x) * S * I / (S + I + R)
            travel = (mu * state @ laplacian).at[3].set(0)
            return jnp.stack([-infections, infections - I / 4, I / 4, infections]) + travel

        def one_day(state, ends):
            morning, evening = ends
            state = state.at[3].set(0)
            k1 = slope(state, morning)
            k2 = slope(state + k1 / 2, (morning + evening) / 2)
            k3 = slope(state + k2 / 2, (morning + evening) / 2)
            state += (k1 + 2 * k2 + 2 * k3 + slope(state + k3, evening)) / 6
            return state, 0.01 * state[3]

        return jax.lax.scan(one_day, jnp.asarray(first), (covariate[:-1], covariate[1:]))[1]

    cases = rng.poisson(reports_by_hand((-0.9, 0.5, 0.01))).astype(float)
    events = {
        "infection": jg.Infection("S", "I", "I", "exp(a + b * x)"),
        "recovery": jg.Transition("I", "R", 0.25),
    }
    params = {"a": -0.9, "b": 0.5, "x": jg.Series(np.arange(days + 1.0), covariate)}
    model = jg.Model(jg.Network(links), "SIR", events, params, mu=0.01)
    start = jg.Counts({"S": first[0], "I": first[1]})
    data = jg.Observations(np.arange(1.0, days + 1), {"infection": cases})

    def by_jaxgrid(**options):
        def log_likelihood(values):
            changed = model.with_params(**dict(zip(("a", "b", "mu"), values)))
            return jg.log_likelihood(changed, start, data, jg.noise.Poisson(0.01), **options)

        return log_likelihood

    functions = {
        "hand": lambda values: jax.scipy.stats.poisson.logpmf(cases, reports_by_hand(values)).sum(),
        "jaxgrid": by_jaxgrid(),
    }
    if HAS_BACKENDS:
        functions["jaxgrid, through diffrax"] = by_jaxgrid(backend="xla")
    point = jnp.array([-0.95, 0.4, 0.02])
    rows = []
    for name, function in functions.items():
        both = jax.jit(jax.value_and_grad(function))
        seconds = fastest(lambda both=both: both(point), 20)
        rows.append({"by": name, "ms": 1e3 * seconds, "slope in a": float(both(point)[1][0])})
    return rows


def cholera():
    """One solve of Haiti's Model 2, whose published log-likelihood is -21,957.256."""
    if "JAXGRID_DATA" not in os.environ:
        return [{"skipped": "pass --data, a folder that holds haiti/"}]
    haiti = Haiti(os.path.join(os.environ["JAXGRID_DATA"], "haiti"))
    solvers = {"SciPy's odeint": haiti.by_scipy, "jaxgrid": lambda: haiti.solved().fields["case"]}
    return [
        {
            "by": name,
            "ms": 1e3 * fastest(solver, 2),
            "log-likelihood": f"{haiti.log_likelihood(solver()):,.2f}",
        }
        for name, solver in solvers.items()
    ]


if __name__ == "__main__":
    one_first_fit(*sys.argv[1:])
