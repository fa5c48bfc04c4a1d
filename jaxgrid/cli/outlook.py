"""The flags of `jaxgrid forecast` that stand for the arguments of `jg.outlook`."""

import argparse
from typing import Any

import numpy as np
import pandas
import scipy.sparse

import jaxgrid as jg
from jaxgrid.core import checks
from jaxgrid.io.populations import Places, read_places

#: The rates that `--set` may give, each with the argument that takes one over it.
RATES = {"sigma": "latent_days", "alpha": "infectious_days", "omega": "immune_days"}
WEEK = ("week", "woche", "semaine", "semana", "settimana")


def places_of(arguments: argparse.Namespace) -> tuple[Places | None, dict[str, Any]]:
    """Those of `--sites`, and the options with which the counts are read by place."""
    if any(name.lower().endswith(".toml") for name in arguments.files):
        if arguments.sites:
            raise ValueError("--sites cannot be given beside a model file, which has its own.")
        return None, {"site": arguments.by} if arguments.by else {}
    if bool(arguments.by) != bool(arguments.sites):
        raise ValueError(
            "--by names the column of places and --sites their populations; give both."
        )
    if not arguments.by:
        return None, {}
    if arguments.population or arguments.location:
        raise ValueError(
            "--population and --location are for one place; --sites has them for many."
        )
    places = read_places(arguments.sites, arguments.by, arguments.decimal)
    space = jg.Network(scipy.sparse.csr_array((len(places.people),) * 2), list(places.people))
    return places, {"space": space, "site": arguments.by}


def _days_a_unit(arguments: argparse.Namespace, data: jg.Observations) -> int:
    """The days in one unit of the table's time: 7 where it counts weeks, and otherwise 1."""
    if data.dates is not None:
        return 1
    column = data.notes[0].lower().partition("times from")[2] if data.notes else ""
    is_weekly = any(word in column for word in WEEK)
    return 7 if arguments.unit == "week" or arguments.unit is None and is_weekly else 1


def outlook_of(
    arguments: argparse.Namespace, data: jg.Observations, places: Places | None, ahead: int
) -> jg.Outlook:
    """The weekly forecast of the data, so many intervals `ahead`."""
    ((key, counts),) = data.values.items()
    if key not in ("infection", "I"):
        raise ValueError(
            f"--observed must be incidence or prevalence without a model file, not {key!r}."
        )
    unit = _days_a_unit(arguments, data)
    population = arguments.population
    if places is not None:
        table = pandas.DataFrame(
            np.asarray(getattr(counts, "values", counts)), columns=list(places.people)
        )
        # A place that the table of counts never mentions was not asked for.
        counts = table.dropna(axis=1, how="all")
        population = places.people
    units = {"unit": "week"} if unit > 1 else {}
    data = jg.Observations(
        data.ts, {key: counts}, dates=data.dates, interval=data.interval, **units
    )

    flags = *RATES.values(), "reporting", "complete", "particles", "replicas", "state"
    options = {name: value for name in flags if (value := getattr(arguments, name))}
    for name, value in arguments.set:
        checks.one_of("a name in --set", name, (*RATES, "beta", "imports"))
        rate = float(checks.non_negative(name, value)) / unit
        options |= {RATES[name]: 1 / max(rate, 1e-9)} if name in RATES else {name: rate}
    return jg.outlook(
        data, population, ahead=ahead, prevalence=key == "I", seed=arguments.seed, **options
    )
