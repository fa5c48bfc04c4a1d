"""Filters, fits of the stochastic model, and forecasts.

The real data are looked for in the folders `measles` and `flu_districts` of `--data`; the two
examples of those names say where they come from.
"""

import functools
import os
import pathlib
import runpy
import subprocess
import types
import warnings

import numpy as np
import pandas as pd
import scipy.stats
from workloads import race, timed

import jaxgrid as jg

warnings.filterwarnings("ignore", "The particles collapsed|Under 100 draws|The chains disagree")
PYPOMP = """
import sys, time, jax, pandas, pypomp
from pypomp.models.measles.uk_measles import UKMeasles
row = pandas.read_csv(sys.argv[1], index_col=0).loc["London"].drop(["loglik", "loglik_se", "delay"])
model = UKMeasles.pomp("London", pypomp.PompParameters(row.astype(float).to_dict()), model="001",
                       interp_method="linear", clean=True)
for seed, _ in enumerate(sys.stdin):
    began = time.process_time()
    model.pfilter(J=5000, key=jax.random.key(seed))
    float(model.theta.logLik.ravel()[0])
    print("seconds", time.process_time() - began, flush=True)
"""


def with_data(name):
    """Gives a section its example and its folder, or skips it."""

    def decorate(section):
        @functools.wraps(section)
        def run():
            folder = pathlib.Path(os.environ.get("JAXGRID_DATA", "")) / name
            if not folder.is_dir():
                return [{"skipped": f"pass --data, a folder that holds {name}/"}]
            example = runpy.run_path(
                str(pathlib.Path(__file__).parents[1] / "examples" / f"{name}.py")
            )
            return section(types.SimpleNamespace(**example), folder)

        return run

    return decorate


def _measles(example, folder, towns, simulated=False):
    """The arguments of a filter, and its options."""
    towns = list(pd.read_csv(folder / "mle.csv").town[:towns]) if isinstance(towns, int) else towns
    files = (
        ("coupled_simulated_params.csv", "coupled_simulated_cases.csv")
        if simulated
        else ("mle.csv", "cases.csv")
    )
    model, start, noise = example.measles(folder, towns, files[0])
    options = {"noise": noise, "blocks": "sites", "progress": False} | example.RUN
    return (model, start, example.reports(folder, towns, files[1])), options


@with_data("measles")
def filter_speed(example, folder):
    """One pass over 730 weeks of measles. PYPOMP_PYTHON names a Python that has pypomp."""

    def one_pass(towns, particles):
        arguments, options = _measles(example, folder, towns)
        return lambda: jg.particle_filter(*arguments, particles=particles, **options)

    london, laps = one_pass("London", 5000), []
    london()
    if python := os.environ.get("PYPOMP_PYTHON"):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen([python, "-c", PYPOMP, folder / "mle.csv"], **pipes) as peer:
            for _ in range(4):  # in turns, of which the first compiles
                peer.stdin.write("\n")
                line = next(line for line in peer.stdout if line.startswith("seconds"))
                laps.append((timed(london)[0], float(line.split()[1])))
    ours, theirs = np.median(laps[1:], axis=0) if laps else (race({"": london}, 3)[""], np.nan)
    cases = {"few": one_pass("London", 500), "two": one_pass(2, 400), "twenty": one_pass(20, 400)}
    seconds = race(cases, 1)
    return [
        {
            "pass": "London, 5,000 particles",
            "s": ours,
            "beside": "pypomp",
            "its s": theirs,
            "ratio": theirs / ours,
        },
        {
            "pass": "the same",
            "s": ours,
            "beside": "500 particles",
            "its s": seconds["few"],
            "ratio": ours / seconds["few"],
        },
        {
            "pass": "20 towns, 400 particles",
            "s": seconds["twenty"],
            "beside": "2 towns",
            "its s": seconds["two"],
            "ratio": seconds["twenty"] / seconds["two"],
        },
    ]


@with_data("measles")
def measles_likelihoods(example, folder):
    """Beside He, Ionides and King (2010), and the stored runs of spatPomp's block filter."""
    cases = {
        "London": ("London", False, 5000, 4, "-3,804.9 ± 0.16"),
        "Halesworth": ("Halesworth", False, 5000, 4, "-318.6 ± 0.51"),
        "20 towns, apart": (20, False, 1600, 2, "-40,443.8, sd 23.0"),
        "20 towns, coupled, simulated": (20, True, 1600, 2, "-40,650.0, sd 11.8"),
    }
    rows = []
    for name, (towns, simulated, particles, repeats, published) in cases.items():
        arguments, options = _measles(example, folder, towns, simulated)
        values = jg.particle_filter(
            *arguments, particles=particles, repeats=repeats, **options
        ).log_likelihoods
        rows.append(
            {
                "data": name,
                "particles": particles,
                "each run": "; ".join(f"{x:,.1f}" for x in values),
                "published": published,
            }
        )
    return rows


@with_data("measles")
def measles_fits(example, folder):
    """`iterated_filter` from one start, with its compilation."""
    (model, *rest), options = _measles(example, folder, "Leeds")
    off = {"R0": 1.5 * model.params["R0"], "amplitude": 0.5 * model.params["amplitude"]}
    settings = {
        "fit": list(off),
        "bounds": {"amplitude": (0, 1)},
        "particles": 2000,
        "iterations": 25,
        "starts": 1,
    }
    seconds, fit = timed(
        lambda: jg.iterated_filter(model.with_params(**off), *rest, **settings, **options)
    )
    rows = [
        {
            "fit": "Leeds, R0 and amplitude 50% off",
            "s": seconds,
            "log-likelihood": f"{fit.log_likelihood:,.1f}",
            "to reach": "-2,918.6",
        }
    ]
    (model, *rest), options = _measles(example, folder, 20, simulated=True)
    settings = {"fit": "g", "particles": 300, "iterations": 15, "starts": 1}
    seconds, fit = timed(
        lambda: jg.iterated_filter(model.with_params(g=100), *rest, **settings, **options)
    )
    return [
        *rows,
        {
            "fit": "20 simulated towns by blocks, g from 100",
            "s": seconds,
            "g": fit.params["g"],
            "to reach": "500",
        },
    ]


def _outbreaks(count, ts):
    """SIR in 5,000 from one case, by `Exact`: the daily reports of those that took off."""
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 4999, "I": 1})
    runs = jg.simulate(model, start, ts, replicas=3 * count, seed=1, method=jg.Exact())
    cases = np.diff(runs.totals["infection"][runs.final_size() > 500][:count], prepend=0)
    reports = np.random.default_rng(0).binomial(cases, 0.3)
    return model, start, [jg.Observations(ts, {"infection": x}) for x in reports]


def posterior_coverage():
    """Particle MCMC on 100 outbreaks from one case, 30% reported, from a guess that is 40% off."""
    model, start, datasets = _outbreaks(100, np.arange(1.0, 101))
    priors = {
        "beta": scipy.stats.lognorm(1, scale=0.7),
        "alpha": scipy.stats.lognorm(1, scale=0.35),
    }
    options = {
        "priors": priors,
        "noise": jg.noise.Binomial(0.3),
        "particles": 200,
        "chains": 2,
        "draws": 1000,
    }
    guess = model.with_params(beta=0.7, alpha=0.35)
    found = [
        jg.posterior(guess, start, data, seed=k, progress=False, **options)
        for k, data in enumerate(datasets)
    ]
    rows = []
    for name in priors:
        low, high = np.transpose([each.interval(name) for each in found])
        holds = (low < model.params[name]) & (model.params[name] < high)
        rows.append(
            {
                "parameter": name,
                "% of 95% intervals that hold it": 100 * holds.mean(),
                "median width": np.median(high - low),
            }
        )
    return rows


def chance_in_the_likelihood():
    """The linear noise approximation beside particle MCMC, on one outbreak in 100,000 people.

    Each is run once to compile. Its effective draws are the least over β and α.
    """
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 99_900, "I": 100})
    days = np.arange(2.0, 61, 2)
    outbreak = jg.simulate(model, start, days, replicas=1, seed=0, method=jg.Exact())
    reports = np.random.default_rng(0).poisson(
        0.3 * np.diff(outbreak.totals["infection"][0], prepend=0)
    )
    data = jg.Observations(days, {"infection": reports})
    priors = {name: scipy.stats.lognorm(1, scale=0.4) for name in ("beta", "alpha")}
    common = {"priors": priors, "noise": jg.noise.Poisson(0.3), "chains": 2, "progress": False}
    ways = {"linear noise": {"approximation": "lna"}, "particle MCMC": {"particles": 400}}
    rows = []
    for name, options in ways.items():
        run = functools.partial(jg.posterior, model, start, data, **common, **options)
        run(draws=100)
        seconds, drawn = timed(functools.partial(run, draws=1000))
        effective = min(map(float, drawn.ess.values()))
        rows.append(
            {
                "likelihood": name,
                "s": seconds,
                "effective draws": effective,
                "a second": effective / seconds,
                "mean β": float(drawn.draws["beta"].mean()),
                "its sd": float(drawn.draws["beta"].std()),
            }
        )
    return rows


def forecast_coverage():
    """Forecasts of 300 such outbreaks from day 28, by weeks: the % within each band."""
    model, start, datasets = _outbreaks(300, np.arange(1.0, 101))
    noise, weeks, ranks = jg.noise.Binomial(0.3), np.arange(7.0, 57, 7), []
    for k, data in enumerate(datasets):
        weekly = data.values["infection"][:56].reshape(8, 7).sum(axis=1)
        known = jg.Observations(weeks[:4], {"infection": weekly[:4]})
        filtered = jg.particle_filter(model, start, known, noise=noise, particles=4000, seed=k)
        futures = jg.forecast(filtered, weeks[4:], seed=k).reported["infection"]
        ranks.append([(futures < weekly[4:]).mean(axis=0), (futures <= weekly[4:]).mean(axis=0)])
    below, upto = np.moveaxis(ranks, 1, 0)
    # A count equal to a band's edge is inside by its share of that count's chance.
    rank = below + np.random.default_rng(0).random(below.shape) * (upto - below)
    return [
        {"band": f"{level}%"}
        | {f"{k + 1} ahead": 100 * np.mean(abs(rank[:, k] - 0.5) < level / 200) for k in range(4)}
        for level in (50, 90)
    ]


def _scored(scores):
    return {
        "WIS ÷ baseline's": scores.wis.mean() / scores.baseline_wis.mean(),
        "median's error ÷ baseline's": scores.error.mean() / scores.baseline_error.mean(),
        "% in 50% band": 100 * scores.coverage_50.mean(),
        "% in 90% band": 100 * scores.coverage_90.mean(),
    }


@with_data("measles")
def measles_forecasts(example, folder):
    """Four weeks ahead from every eighth week. The published parameters saw all the data."""
    rows, tables = [], []
    for town in ("London", "Leeds", "Bristol", "Hull", "Hastings"):
        arguments, options = _measles(example, folder, town)
        table = jg.backtest(
            *arguments, origins=arguments[2].ts[52:-4:8], particles=2000, **options
        ).table
        tables.append(table[table.horizon == 4])
        rows.append({"town": town} | _scored(tables[-1]))
    return [*rows, {"town": "all"} | _scored(pd.concat(tables))]


@with_data("flu_districts")
def flu_forecasts(example, folder):
    """By district, one to four weeks ahead in the last two seasons, fitted on those before."""
    rows, inputs = [], example.read(folder)
    for coupled in (True, False):
        fit = example.fitted(*inputs, coupled)
        print(fit)
        scores = example.tested(fit, inputs[2]).table
        busy = scores.groupby(["origin", "horizon"])["observed"].transform("sum") >= 50
        for weeks, table in (("all", scores), ("with 50 cases or more", scores[busy])):
            rows.append(
                {
                    "districts": "coupled" if coupled else "apart",
                    "weeks": weeks,
                    "WIS": table.wis.mean(),
                }
                | _scored(table)
            )
    return rows
