"""Formulas, noise and `Euler` in the samplers, against closed forms and published values."""

import pathlib
import runpy

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from reference import assert_mean

import jaxgrid as jg

ROOT = pathlib.Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
ONE, TWO = jg.WellMixed(), jg.Grid(2)


def decay(rate, params, space=ONE, noise=None):
    return jg.Model(space, ("X",), {"loss": jg.Transition("X", None, rate, noise=noise)}, params)


def left(model, method, ts, people=1000, replicas=2000, **options):
    start = jg.Counts({"X": people})
    return jg.simulate(
        model, start, ts, replicas=replicas, seed=0, method=method, **options
    ).totals["X"]


def dsmts_model(c):
    """The model, its first counts, and how each of the suite's species is read."""
    if c["kind"] == "dimerisation":  # the compartment counts free pairs, so that an event moves one
        events = {
            "bind": jg.Transition("pairs", "P2", "k1 * (2 * pairs - 1)"),
            "split": jg.Transition("P2", "pairs", "k2"),
        }
        model = jg.Model(ONE, ("pairs", "P2"), events, {"k1": c["k1"], "k2": c["k2"]})
        counts = lambda n: {"pairs": n["P"] // 2, "P2": n["P2"]}  # noqa: E731
        return model, counts, {"P": c["P0"], "P2": c["P2_0"]}, {"P": ("pairs", 2), "P2": ("P2", 1)}
    birth = jg.Birth("X", "b", "X" if c["kind"] == "birth_death" else ())
    params = {"b": c.get("birth", c.get("immigration")), "d": c["death"]}
    model = jg.Model(ONE, ("X",), {"birth": birth, "Sink": jg.Transition("X", None, "d")}, params)
    return model, lambda n: {"X": n["X"]}, {"X": c["x0"]}, {"X": ("X", 1), "Sink": ("Sink", 1)}


def passes_dsmts(case, seed, ts, method, n):
    """By the criteria of Evans, Gillespie and Wilkinson (2008)."""
    model, counts, first, species = dsmts_model(case["constants"])
    options = {"replicas": n, "seed": seed, "method": method}
    totals = dict(jg.simulate(model, jg.Counts(counts(first)), ts, **options).totals)
    if reset := case["constants"].get("reset"):
        again = jg.Draws({name: [count] for name, count in counts(reset).items()})
        later = jg.simulate(model, again, ts[ts >= reset["at"]], t0=reset["at"], **options).totals
        totals = {k: np.hstack([v[:, ts < reset["at"]], later[k]]) for k, v in totals.items()}
    passes = True
    for name, expected in case["expected"].items():
        key, factor = species[name]
        x, mean, sd = factor * totals[key], np.array(expected["mean"]), np.array(expected["sd"])
        assert (x[:, sd == 0] == mean[sd == 0]).all()
        x, mean, sd = x[:, sd > 0], mean[sd > 0], sd[sd > 0]
        passes &= np.abs(np.sqrt(n) * (x.mean(axis=0) - mean) / sd).max() < 3
        if case["name"] != "dsmts-001-03":  # too far from Gaussian for that criterion
            passes &= np.abs(np.sqrt(n / 2) * (x.var(axis=0) / sd**2 - 1)).max() < 5
    return passes


PULSES = {
    "box": ("r * (200.3 <= t < 201.3)", 1.0),
    "bell": ("r * exp(-pi * (t - 200.5) ** 2)", 1.0),
    "tent": ("r * max(0, 1 - abs(t - 200.5))", 1.0),
    "yearly": ("r * (t % 365 > 364.9)", 1.0),
    "ramp": ("r * t / 1e7", 3650**2 / 2e7),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.slow
@pytest.mark.runs("kernel direct", "kernel leap")
def test_no_engine_misses_a_brief_pulse_in_a_long_run(name):
    rate, area = PULSES[name]
    for space, method in ((ONE, jg.TauLeap()), (ONE, jg.Exact()), (TWO, jg.Exact())):
        model = decay(rate, {"r": 1.0}, space)
        assert_mean(left(model, method, [3650.0]), 1000 * space.size * np.exp(-area), bias=0.003)
    limit = jg.solve(model, jg.Counts({"X": 1000}), [3650.0])
    assert limit.totals["X"][0] == pytest.approx(2000 * np.exp(-area), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space, method",
    [(ONE, jg.TauLeap()), (ONE, jg.Euler(0.1)), (ONE, jg.Exact()), (TWO, jg.Exact()), (ONE, None)],
    ids=["leap", "euler", "exact", "exact on two sites", "solve"],
)
def test_a_negative_rate_is_named_with_its_time_unless_nobody_is_there(space, method):
    def run(model, people):
        if method is None:
            return jg.solve(model, jg.Counts({"X": people}), [2.0, 6.0], t0=1.0).totals["X"]
        return left(model, method, [2.0, 6.0], people, 2, t0=1.0)

    model = decay("r * (3 - t) + 0 * log(X - least)", {"r": 0.1, "least": 0.0}, space)
    with pytest.raises(jg.SimulationError, match=r"'loss' came out negative.* at t = [3-6]"):
        run(model, 1000)
    with pytest.raises(jg.SimulationError, match=r"'loss' came out .*NaN at t = 1\b"):
        run(model.with_params(least=2000.0), 1000)
    assert not run(model, 0).any()


def ross_macdonald():
    people = ("Sh", "Ih")
    events = {
        "bite": jg.Infection("Sh", "Ih", by="Iv", rate="a * b", among=people),
        "feed": jg.Infection("Sv", "Iv", by="Ih", rate="a * c", among=people),
        "cure": jg.Transition("Ih", "Sh", "r"),
        "turnover": jg.Transition("Iv", "Sv", "g"),
    }
    params = {"a": 0.3, "b": 0.2, "c": 0.5, "r": 0.05, "g": 0.12}
    return jg.Model(ONE, (*people, "Sv", "Iv"), events, params)


@pytest.mark.slow
@pytest.mark.runs("kernel direct", "kernel leap")
def test_ross_macdonald_matches_scipy_and_the_textbook():
    model, ts = ross_macdonald(), np.arange(10.0, 101, 10)

    def slope(_, y):  # the shares infected, with ten mosquitoes a person
        return [10 * 0.06 * y[1] * (1 - y[0]) - 0.05 * y[0], 0.15 * y[0] * (1 - y[1]) - 0.12 * y[1]]

    true = scipy.integrate.solve_ivp(
        slope, (0, 100), [0.01, 0], t_eval=ts, rtol=1e-10, atol=1e-13
    ).y[0]
    start = jg.Counts({"Sh": 99_000, "Ih": 1000, "Sv": 10**6})
    np.testing.assert_allclose(jg.solve(model, start, ts).totals["Ih"], 1e5 * true, rtol=1e-4)
    for method, replicas in ((jg.TauLeap(), 100), (jg.Exact(), 8)):
        runs = jg.simulate(model, start, ts, replicas=replicas, seed=0, method=method)
        np.testing.assert_allclose(runs.mean["Ih"], 1e5 * true, atol=1000)
    # Macdonald's m a² b c / (r g) counts two generations.
    assert jg.theory.reproduction_number(model, start) ** 2 == pytest.approx(15.0, rel=1e-5)


@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.25)], ids=["leap", "euler"])
@pytest.mark.slow
@pytest.mark.runs("kernel Euler", "kernel leap")
def test_gamma_noise_has_its_closed_form_mean_and_variance(method):
    """The integrated noise G is gamma, so E exp(-k r G) = (1 + k r σ²)^(-t / σ²)."""
    n, r, sigma, t = 1000, 0.3, 0.7, 3.0
    model = decay("r", {"r": r, "half": sigma / 2}, TWO, noise="2 * half")
    runs = jg.simulate(
        model, jg.Counts({"X": n}), [t], replicas=40_000, seed=0, method=method, keep_fields=True
    )
    once, twice = ((1 + k * r * sigma**2) ** (-t / sigma**2) for k in (1, 2))
    deviations = runs.fields["X"][:, 0] - n * once
    assert_mean(deviations, 0)
    assert_mean(deviations**2, n * (once - twice) + n**2 * (twice - once**2))
    assert_mean(deviations.prod(axis=1), 0)


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_the_limit_ignores_noise_and_exact_takes_none(compilations):
    model, start = decay("r", {"r": 1.0, "s": 0.5}, noise="s"), jg.Counts({"X": 1000})
    with compilations() as compiled:
        for refused in (
            lambda: left(model, jg.Exact(), [1.0]),
            lambda: left(model.with_params(s=0), jg.Exact(), [1.0], replicas=2, vary={"s": [0, 1]}),
            lambda: jg.fluctuations(model, start, [1.0]),
        ):
            with pytest.raises(ValueError, match="only where σ is 0.*TauLeap"):
                refused()
    assert not compiled
    assert_mean(left(model.with_params(s=0), jg.Exact(), [1.0]), 1000 / np.e)
    assert jg.solve(model, start, [1.0]).totals["X"][0] == pytest.approx(1000 / np.e, rel=1e-4)


@pytest.mark.slow
@pytest.mark.runs("kernel Euler")
def test_euler_is_the_chain_binomial():
    """Two steps of 0.75 for a dt of 1. Rates are read at a step's start, and nobody moves twice."""
    events = {
        "on": jg.Transition("A", "B", "1 + t"),
        "off": jg.Transition("A", None, "half"),
        "end": jg.Transition("B", "C", "half"),
        "new": jg.Birth("D", "flow"),
    }
    model = jg.Model(
        ONE, tuple("ABCD"), events, {"half": 0.5, "flow": jg.Series([0, 0.5, 1], [2, 4, 12])}
    )
    totals = jg.simulate(
        model, jg.Counts({"A": 10}), [1.5], replicas=100_000, seed=0, method=jg.Euler(1)
    ).totals
    moved, stayed = -np.expm1(-1.5 * 0.75) / 1.5, np.exp(-1.5 * 0.75)
    chances = {"A": stayed * np.exp(-2.25 * 0.75), "C": moved * -np.expm1(-0.5 * 0.75)}
    laws = {name: scipy.stats.binom(10, p) for name, p in chances.items()}
    for name, law in (laws | {"D": scipy.stats.poisson(0.75 * (2 + 8))}).items():
        assert_mean(totals[name], law.mean())
        assert_mean((totals[name] - law.mean()) ** 2, law.var())


@pytest.mark.skipif(not DATA.exists(), reason="the measles data are not here")
@pytest.mark.slow
@pytest.mark.runs("kernel Euler")
def test_measles_in_one_town_matches_a_plain_numpy_version():
    example = runpy.run_path(str(ROOT / "examples" / "measles.py"))
    model, start, _ = example["measles"](DATA / "measles", "London")
    weeks = 5.0 + 7 * np.arange(60)
    runs = jg.simulate(model, start, weeks, replicas=3000, seed=0, method=jg.Euler(1.0), t0=-2.0)

    # He, Ionides and King (2010), with time in years, from their own table of estimates.
    import pandas as pd

    k = pd.read_csv(DATA / "measles" / "mle.csv", index_col=0).loc["London"]
    census = pd.read_csv(DATA / "measles" / "demography.csv", index_col=0).loc["London"]
    rng, h, removed, totals = np.random.default_rng(0), 1 / 365.25, 0, []
    first = np.interp(1950 - 2 * h, census.year, census["pop"])
    S, E, I = (np.full(3000, round(first * k[name])) for name in ("S_0", "E_0", "I_0"))

    def exits(n, hazard):
        gone = rng.binomial(n, -np.expm1(-hazard - k.mu * h))
        return gone, rng.binomial(gone, hazard / (hazard + k.mu * h))

    for t in 1950 + (np.arange(7 * 60) - 2) * h:
        day = 365 * (t % 1)
        term = any(a <= day <= b for a, b in ((7, 100), (115, 199), (252, 300), (308, 356)))
        beta = (
            k.R0
            * (1 + k.amplitude * (0.2411 / 0.7589 if term else -1))
            * -np.expm1(-(k.gamma + k.mu) * h)
            / h
        )
        force = beta * (I + k.iota) ** k.alpha / np.interp(t, census.year, census["pop"])
        noise = rng.gamma(h / k.sigmaSE**2, k.sigmaSE**2, 3000)
        (s, caught), (e, ill), (i, cured) = (
            exits(S, force * noise),
            exits(E, k.sigma * h),
            exits(I, k.gamma * h),
        )
        entry = (1 - k.cohort) * h + k.cohort * (abs(day - 251) < 365 * h / 2)
        S = S - s + rng.poisson(np.interp(t, census.year + 4, census.births) * entry, 3000)
        E, I, removed = E - e + caught, I - i + ill, removed + cured
        totals.append((S, removed))
    for week in (10, 37, 59):
        for key, theirs in zip(("S", "removal"), totals[7 * week + 6]):
            assert scipy.stats.ks_2samp(runs.totals[key][:, week], theirs).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.5), jg.Exact()], ids=str)
def test_new_values_in_a_formula_compile_nothing(method, compilations):
    def run(x):
        params = {
            "a": -x,
            "week": jg.Schedule([0, x], [1, 2], period=3 + x),
            "rain": jg.Series([0, 9 * x], [x, 1]),
            "M": jg.Matrix([[x]]),
        }
        return left(
            decay("exp(a) * week * rain / (1 + M @ X)", params), method, [5 + x], replicas=20
        )

    run(0.3)
    with compilations() as compiled:
        run(0.9)
    assert not compiled
