"""`jaxgrid fit`."""

import argparse
from typing import Any

import numpy as np
import pandas

import jaxgrid as jg
from jaxgrid.cli.arguments import RATES, rates, refuse_beside_a_file
from jaxgrid.cli.messages import with_flags
from jaxgrid.cli.reading import inputs_of
from jaxgrid.cli.running import save_picture, save_table
from jaxgrid.core import checks
from jaxgrid.io.models.building import NOISES, method_of
from jaxgrid.io.models.files import StudyFile
from jaxgrid.io.models.settings import with_settings
from jaxgrid.system.starts import Start

#: What each kind of fit takes from [fit] and the flags, beside its bounds and starts.
OPTIONS = {
    "limit": ("max_steps", "approximation"),
    "filter": ("particles", "iterations", "blocks", "store"),
}


def _preset(arguments: argparse.Namespace) -> tuple[jg.Model, Start, Any, dict[str, Any]]:
    """The well-mixed model, start, noise and unknowns that the flags describe."""
    first = arguments.infected or 1
    guess = rates(arguments)
    if first >= arguments.population:
        raise ValueError(f"--infected must be under --population, not {first}.")
    model, start = with_settings(
        getattr(jg, arguments.preset)(jg.WellMixed(), **guess),
        jg.Counts({"S": arguments.population - first, "I": first}),
        dict(arguments.set),
    )
    noise = NOISES[arguments.noise or "poisson"](reporting=arguments.reporting or 1.0)
    names = [*guess, *(name for name in noise.names if name != "reporting")]
    return model, start, noise, {"names": names}


def fitted(
    model: jg.Model,
    start: Start,
    data: jg.Observations,
    noise: object,
    how: dict[str, Any],
    run: dict[str, Any],
) -> jg.Fit:
    """`how` and `run` are a model file's [fit] and [run], with any flags over them."""
    if not how.get("names"):
        raise ValueError('Say what to fit, with --fit or with names = ["beta"] under [fit].')
    by = how.get("by", "filter" if "particles" in how else "limit")
    checks.one_of("fit.by", by, tuple(OPTIONS))
    if by == "filter" and "approximation" in how:
        raise ValueError("fit.approximation is for a fit without particles. Remove one of them.")
    own = OPTIONS[by]
    options = {key: how[key] for key in ("bounds", "starts", *own) if key in how}
    options |= {"fit": how["names"], "noise": noise, "t0": run.get("t0", 0.0)}
    if by == "limit":
        return jg.calibrate(model, start, data, **options)
    return jg.iterated_filter(
        model, start, data, method=method_of(run), seed=run.get("seed", 0), **options
    )


def _table(fit: jg.Fit, method: str | None) -> pandas.DataFrame:
    """Each estimate with its interval, a row for each number."""
    rows = []
    for name, value in fit.params.items():
        columns = np.array([value, *fit.interval(name, method=method)])
        rows += [
            [name + "".join(f"[{k}]" for k in index), *columns[:, *index]]
            for index in np.ndindex(np.shape(value))
        ]
    return pandas.DataFrame(rows, columns=["parameter", "estimate", "low", "high"])


def _history(smoothed: jg.Smoothed) -> pandas.DataFrame:
    """Quantiles of each key's total, and of the reproduction number."""
    levels = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
    wanted = list(levels.values())
    model = smoothed.source.model
    quantiles = {key: smoothed.quantiles(key, wanted) for key in model.keys}
    if model.infected:
        quantiles["reproduction number"] = smoothed.reproduction_number(wanted, by="total")
    times = {"time": smoothed.ts} | ({} if smoothed.dates is None else {"date": smoothed.dates})
    return pandas.concat(
        pandas.DataFrame(times | {"key": key} | dict(zip(levels, rows)))
        for key, rows in quantiles.items()
    )


def _from_file(
    arguments: argparse.Namespace, study: StudyFile
) -> tuple[jg.Model, Any, Any, dict[str, Any]]:
    """The model, start, noise and unknowns of a model file."""
    refuse_beside_a_file(
        arguments, "preset", "population", "infected", "noise", "reporting", *RATES
    )
    return study.model, study.start, study.noise, study.fit


def run(arguments: argparse.Namespace) -> None:
    """Read the counts, fit them, and print and save what the flags ask for."""
    study, data = inputs_of(arguments)
    model, start, noise, how = _from_file(arguments, study) if study else _preset(arguments)
    print(data, end="\n\n", flush=True)
    flags = {
        name: getattr(arguments, name) for name in ("starts", "max_steps", "particles", "store")
    }
    flags |= {"names": arguments.fit, "by": arguments.particles and "filter"}
    fit = fitted(
        model,
        start,
        data,
        noise,
        how | {k: x for k, x in flags.items() if x},
        study.run if study else {},
    )
    method = (
        "profile"
        if hasattr(fit, "trace") and all(np.size(x) == 1 for x in fit.params.values())
        else arguments.intervals
    )
    print(with_flags(fit.summary(method=method)), flush=True)
    if arguments.save:
        fit.save(arguments.save)
    save_table(arguments.output, lambda: _table(fit, method))
    save_picture(arguments.plot, fit.plot)
    save_table(arguments.residuals, fit.residuals)
    save_table(arguments.smoothed, lambda: _history(jg.smooth(fit)))
