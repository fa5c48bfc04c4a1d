"""`jaxgrid forecast`."""

import argparse
from typing import Any

import numpy as np
import pandas

import jaxgrid as jg
from jaxgrid.cli import drifting
from jaxgrid.cli.arguments import refuse_beside_a_file
from jaxgrid.cli.fit import fitted
from jaxgrid.cli.reading import inputs_of
from jaxgrid.cli.running import save_picture, save_table
from jaxgrid.io.cases.spacing import next_months
from jaxgrid.io.models.building import method_of
from jaxgrid.io.models.files import StudyFile

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def _from_file(
    arguments: argparse.Namespace, study: StudyFile, data: jg.Observations
) -> tuple[Any, list[str]]:
    flags = "population", "reporting", "unit", "latent_days", "infectious_days", "immune_days"
    refuse_beside_a_file(arguments, *flags)
    if study.fit.get("names"):
        fit = fitted(study.model, study.start, data, study.noise, study.fit, study.run)
        return fit, [f"the model and noise of {study.path}", f"{fit!r}, with its uncertainty"]
    options = {
        "particles": arguments.particles or study.fit.get("particles", 2000),
        "blocks": study.fit.get("blocks"),
    }
    options |= {
        "method": method_of(study.run),
        "t0": study.run.get("t0", 0.0),
        "seed": arguments.seed,
    }
    source = jg.particle_filter(study.model, study.start, data, noise=study.noise, **options)
    return source, [f"the model and noise of {study.path}, whose parameters are taken as known"]


def _times_ahead(data: jg.Observations, count: int) -> np.ndarray:
    if data.dates is not None and (months := next_months(data.dates, count)) is not None:
        return months
    spacing = np.median(np.diff(data.ts)) if len(data.ts) > 1 else data.ts[0]
    return data.ts[-1] + spacing * np.arange(1, count + 1)


def _quantiles(ahead: jg.Forecast) -> pandas.DataFrame:
    when = {"time": ahead.ts} | ({} if ahead.dates is None else {"date": ahead.dates})
    return pandas.concat(
        pandas.DataFrame(
            {"key": key}
            | when
            | dict(zip(map("{:.1%}".format, LEVELS), ahead.quantiles(key, LEVELS)))
        )
        for key in ahead.reported
    )


def _picture(source: Any, ahead: jg.Forecast) -> Any:
    if not (isinstance(source, jg.Filtered) and source.model.infected):
        return ahead.plot()
    import matplotlib.pyplot as plt

    top, bottom = plt.subplots(
        2, sharex=True, figsize=(8, 6), height_ratios=(3, 2), layout="constrained"
    )[1]
    ahead.plot(past=len(source.ts), ax=top).set_xlabel("")
    return jg.plot.reproduction(source, ax=bottom)


def run(arguments: argparse.Namespace) -> None:
    study, data = inputs_of(arguments, "infection")
    if arguments.hubverse and data.dates is None:
        raise ValueError("--hubverse needs a table with dates.")
    print(data, end="\n\n", flush=True)
    source, assumed = (
        _from_file(arguments, study, data) if study else drifting.filtered(arguments, data)
    )
    print("\n- ".join(["Assumed:", *assumed]), end="\n\n", flush=True)
    ts = _times_ahead(data, arguments.ahead)
    ahead = jg.forecast(
        source, ts, replicas=arguments.replicas, seed=arguments.seed, particles=arguments.particles
    )
    table = _quantiles(ahead)
    print(
        table.to_string(
            index=False, float_format="{:,.0f}".format, formatters={"time": "{:g}".format}
        ),
        flush=True,
    )
    save_table(arguments.output, lambda: table)
    if arguments.hubverse:
        ahead.to_hubverse(arguments.hubverse)
    save_picture(arguments.plot, lambda: _picture(source, ahead))
