"""A season of weekly forecasts, each from only what had been published by then.

The data are the CDC's FluSight hub's, from github.com/cdcepi/FluSight-forecast-hub, in the folder
`flusight` of `--data`: `as_published.csv` (as_of, date, location, value), `final.csv`,
`locations.csv`, and `scores.csv` with the scores of the hub's baseline and ensemble.
"""

import os
import pathlib
import tempfile

import numpy as np
import pandas as pd
from workloads import timed

import jaxgrid as jg
from jaxgrid.inference.forecast.scores import HUB_LEVELS


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", dtype={"location": str})


def as_known(published, as_of):
    """For each date and place, the latest row up to a round's."""
    rows = published[published.as_of <= as_of].sort_values("as_of")
    table = rows.drop_duplicates(["date", "location"], keep="last").pivot(
        index="date", columns="location", values="value"
    )
    dates = table.index.to_numpy("datetime64[D]")
    return jg.Observations((dates - dates[0]).astype(float), {"admissions": table}, dates=dates)


def scored(ahead, truth):
    """The weighted interval score, twice the mean pinball loss, and the 90% band's hits."""
    quantiles = ahead.quantiles(HUB_LEVELS)
    came = truth.reindex(ahead.dates.astype("datetime64[D]").astype(str))[list(ahead.places)]
    errors, levels = came.to_numpy() - quantiles, HUB_LEVELS[:, None, None]
    low, high = ahead.quantiles([0.05, 0.95])
    columns = {
        "score": 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0),
        "is_covered": (low <= came.to_numpy()) & (came.to_numpy() <= high),
    }
    index = pd.MultiIndex.from_product(
        [range(len(came)), ahead.places], names=["horizon", "location"]
    )
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index).reset_index()


def replay(folder, rounds=slice(None), **options):
    """A row for each round, place and horizon, beside the hub's own scores."""
    published, theirs = read(folder, "as_published"), read(folder, "scores")
    truth = read(folder, "final").pivot(index="date", columns="location", values="value")
    people = read(folder, "locations").set_index("location").population
    tables = []
    for as_of in sorted(published.as_of.unique())[rounds]:
        data = as_known(published, as_of)
        seconds, ahead = timed(
            lambda data=data: jg.outlook(data, people, progress=False, **options)
        )
        reference = str(np.datetime64(as_of) + 7)
        tables.append(scored(ahead, truth).assign(reference_date=reference, seconds=seconds))
    return pd.concat(tables).merge(theirs)


def summary(table):
    return {
        "score × baseline": table.score.sum() / table.baseline.sum(),
        "ensemble × baseline": table.ensemble.sum() / table.baseline.sum(),
        "90% bands cover %": 100 * table.is_covered.mean(),
    }


def flusight():
    """`jg.outlook` with its defaults, over 24 rounds, 52 places and horizons 0 to 3."""
    folder = pathlib.Path(os.environ.get("JAXGRID_DATA", "")) / "flusight"
    if not folder.is_dir():
        return [{"skipped": "pass --data, a folder that holds flusight/"}]
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for state in (None, pathlib.Path(scratch, "state")):
            table = replay(folder, state=state)
            label = {"state": "carried" if state else "none"}
            rows.append(
                label | {"horizon": "all"} | summary(table) | {"s a round": table.seconds.median()}
            )
            rows += [label | {"horizon": k} | summary(part) for k, part in table.groupby("horizon")]
    return rows
