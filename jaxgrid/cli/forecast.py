"""`jaxgrid forecast`."""

import argparse
import dataclasses
from typing import Any

import numpy as np
import pandas

import jaxgrid as jg
from jaxgrid.cli.arguments import refuse_beside_a_file
from jaxgrid.cli.fit import fitted
from jaxgrid.cli.outlook import outlook_of, places_of
from jaxgrid.cli.reading import inputs_of
from jaxgrid.cli.running import save_picture, save_table
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.io.hubs.output import round_of
from jaxgrid.io.hubs.paths import horizons_of, intervals_after
from jaxgrid.io.hubs.rules import Rules
from jaxgrid.io.hubs.tasks import HORIZON
from jaxgrid.io.models.building import method_of
from jaxgrid.io.models.files import StudyFile

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def _from_file(
    arguments: argparse.Namespace, study: StudyFile, data: jg.Observations
) -> tuple[Any, list[str]]:
    """A fit or a filter of a model file's model, and sentences on what that assumes."""
    flags = "population", "reporting", "unit", "latent_days", "infectious_days", "immune_days"
    refuse_beside_a_file(arguments, *flags, "state", "complete")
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
    """The ends of the next intervals, as dates where the data have them."""
    ts = data.cadence(t0=0.0).after(data.ts[-1], np.arange(1, count + 1))
    return ts if data.calendar is None else data.calendar.dates_of(ts)


def _quantiles(ahead: jg.Forecast) -> pandas.DataFrame:
    """A forecast's quantiles, a row for each key and time."""
    when = {"time": ahead.ts} | ({} if ahead.dates is None else {"date": ahead.dates})
    return pandas.concat(
        pandas.DataFrame(
            {"key": key}
            | when
            | dict(zip(map("{:.1%}".format, LEVELS), ahead.quantiles(key, LEVELS)))
        )
        for key in ahead.reported
    )


def _picture(source: LimitFit, ahead: jg.Forecast) -> Any:
    """The fan, and for a filter the reproduction number below it."""
    if not (isinstance(source, jg.Filtered) and source.model.infected):
        return ahead.plot()
    import matplotlib.pyplot as plt

    top, bottom = plt.subplots(
        2, sharex=True, figsize=(8, 6), height_ratios=(3, 2), layout="constrained"
    )[1]
    ahead.plot(past=len(source.ts), ax=top).set_xlabel("")
    return jg.plot.reproduction(source, ax=bottom)


def _print(table: pandas.DataFrame, is_of_counts: bool = True) -> None:
    """A table of quantiles, in whole numbers or else to three digits."""
    style = "{:,.0f}" if is_of_counts else "{:.3g}"
    formats = {"float_format": style.format, "formatters": {"time": "{:g}".format}}
    print(table.to_string(index=False, **formats), flush=True)


def _quantiles_by_place(ahead: jg.Outlook, key: str) -> pandas.DataFrame:
    """The weekly forecast's quantiles, a row for each place and time."""
    when = {"time": ahead.ts} | ({} if ahead.dates is None else {"date": ahead.dates})
    quantiles = ahead.quantiles(LEVELS).astype(float)
    names = map("{:.1%}".format, LEVELS)
    columns = dict(zip(names, quantiles))
    return pandas.concat(
        pandas.DataFrame(
            ({"key": key} if len(ahead.places) == 1 else {"place": place})
            | when
            | {name: values[:, k] for name, values in columns.items()}
        )
        for k, place in enumerate(ahead.places)
    )


def _are_counts(data: jg.Observations) -> bool:
    """Whether every value that is not missing is whole."""
    tables = (np.asarray(getattr(x, "values", x), float) for x in data.values.values())
    return not any((table % 1 > 0).any() for table in tables)


def _intervals_ahead(arguments: argparse.Namespace, data: jg.Observations) -> int:
    """As many as a hub has horizons for. Its rules are read now, before any long work."""
    for flag in ("hub", "target", "round", "location", "fill"):
        if getattr(arguments, flag) and not arguments.hubverse:
            raise ValueError(f"--{flag} is for the file of --hubverse; name that file.")
    if not arguments.hubverse:
        return arguments.ahead
    if data.dates is None:
        raise ValueError("--hubverse needs a table with dates.")
    reference = round_of(arguments.hubverse, arguments.round)
    reference = data.dates[-1] if reference is None else reference
    cadence = data.cadence(t0=0.0)
    if not arguments.hub:
        horizons_of(cadence, reference, data.dates[-1:])
        return arguments.ahead
    rules = Rules.read(arguments.hub, reference, cadence, arguments.hubverse)
    tasks = rules.tasks_of(arguments.target, are_counts=_are_counts(data))
    if intervals_after(cadence, reference, data.dates[-1:])[0] > 0:
        raise ValueError(
            f"The data go on to {data.dates[-1]}, past the round of {reference}. Give the table as "
            "it stood then, or another --round."
        )
    needed = []
    for task, target in tasks:
        if task.allowed(HORIZON):
            (last,) = rules.horizons(task, target, data.dates[-1:])
            furthest = max(task.allowed(HORIZON))
            needed.append(max(furthest - int(last), 1))
    return max(needed, default=arguments.ahead)


def _location(arguments: argparse.Namespace) -> str:
    """What a hub calls the one place."""
    chosen = [value for column, value in arguments.where if "location" in column.lower()]
    return arguments.location or (chosen[0] if len(chosen) == 1 else "total")


def _by_a_model(
    arguments: argparse.Namespace, study: StudyFile, data: jg.Observations, count: int
) -> None:
    """Forecast so many intervals with a model file's model."""
    source, assumed = _from_file(arguments, study, data)
    print("\n- ".join(["Assumed:", *assumed]), end="\n\n", flush=True)
    options = {
        "replicas": arguments.replicas,
        "seed": arguments.seed,
        "particles": arguments.particles,
    }
    ahead = jg.forecast(source, _times_ahead(data, count), **options)
    table = _quantiles(ahead)
    _print(table)
    save_table(arguments.output, lambda: table)
    if arguments.hubverse:
        ahead.to_hubverse(
            arguments.hubverse,
            hub=arguments.hub,
            target=arguments.target,
            location=_location(arguments),
            columns=dict(arguments.fill),
            reference_date=round_of(arguments.hubverse, arguments.round),
        )
    save_picture(arguments.plot, lambda: _picture(source, ahead))


def run(arguments: argparse.Namespace) -> None:
    """Read the counts, and forecast them by a model file or else by the weekly forecaster."""
    places, options = places_of(arguments)
    study, data = inputs_of(arguments, "infection", **options)
    count = _intervals_ahead(arguments, data)
    print(data, end="\n\n", flush=True)
    if study:
        return _by_a_model(arguments, study, data, count)

    ahead = outlook_of(arguments, data, places, count)
    if places is None:
        ahead = dataclasses.replace(ahead, places=(_location(arguments),))
    print("\n- ".join(["Assumed:", *ahead.assumed]), end="\n\n")
    if ahead.notes:
        print("\n- ".join(["Notes:", *ahead.notes]), end="\n\n")
    table = _quantiles_by_place(ahead, next(iter(data.values)))
    _print(table, ahead.is_of_counts)
    save_table(arguments.output, lambda: table)
    if arguments.hubverse:
        hub = {"hub": arguments.hub, "target": arguments.target, "reference_date": arguments.round}
        ahead.to_hubverse(arguments.hubverse, columns=dict(arguments.fill), **hub)
    names = None if places is None else places.names
    save_picture(arguments.plot, lambda: ahead.plot(names=names, title=arguments.target))
