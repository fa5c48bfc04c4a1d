"""The weekly forecast replayed, each round from only what was known by then.

`hubs.py` says what data the hubs' rounds need, and `examples/` where the other data come from.
"""

import pathlib
import statistics
import tempfile
from unittest import mock

import hubs
import numpy as np
import pandas as pd
from workloads import timed

import jaxgrid as jg
from jaxgrid.inference.forecast.scores import HUB_LEVELS

QUICKER = {"particles": 250, "replicas": 500}


def replayed(rounds, **options):
    """The summary of `outlook` over some rounds of a hub."""
    laps, quantiles = [], []
    for each in rounds:
        seconds, ahead = timed(
            lambda x=each: jg.outlook(x.data, x.people, progress=False, **options)
        )
        columns = [ahead.places.index(place) for place in each.places]
        laps.append(seconds)
        quantiles.append(ahead.quantiles(HUB_LEVELS)[..., columns])
    return hubs.summary(rounds, np.array(quantiles)) | {"s a round": statistics.median(laps)}


def hubs_in_sample():
    """The defaults of `outlook`, which all three hubs chose, on 52 places and horizons 0 to 3."""
    if not hubs.are_at_hand():
        return hubs.NO_DATA
    return [{"hub": hub} | replayed(hubs.rounds_of(hub)) for hub in hubs.HUBS]


def hubs_left_out():
    """The same, each hub with the constants that the other two choose, and with fewer particles."""
    import tuning as search

    from jaxgrid.inference.outlook import tuning

    if not hubs.are_at_hand():
        return hubs.NO_DATA
    rows = []
    for constants in search.forecast_constants()[1:]:
        hub = constants.pop("left out")
        with mock.patch.object(tuning, "CHOSEN", tuning.Tuning(**constants)):
            rows.append({"hub": hub} | replayed(hubs.rounds_of(hub), **QUICKER))
    return rows


def hubs_with_a_state():
    """The season 2025-26 with `state=`, which carries the particles and learns from revisions."""
    if not hubs.are_at_hand():
        return hubs.NO_DATA
    with tempfile.TemporaryDirectory() as scratch:
        return [
            replayed(
                hubs.rounds_of("flusight_2025"), state=pathlib.Path(scratch, "state"), **QUICKER
            )
        ]


def _influenza_in_germany():
    """The 140 districts, added up to their 11 regions, from every third week of four winters."""
    folder = hubs.folder_of("flu_districts")
    districts = pd.read_csv(folder / "counts_flu_BYBW.txt", sep=" ")
    people = pd.read_csv(folder / "population_2001-12-31_BYBW.txt", sep=" ").set_index("id")
    counts = districts.T.groupby(lambda district: int(district) // 100).sum().T
    people = people["pop31.12.2001"].groupby(lambda district: district // 100).sum()
    origins = [52 * year + week for year in range(4, 8) for week in range(1, 17, 3)]
    return counts.to_numpy(float), people.to_numpy(), 7, origins, {}


def _cholera_in_haiti():
    folder = hubs.folder_of("haiti")
    counts = pd.read_csv(folder / "cases_raw.csv").iloc[:, 2:]
    people = np.loadtxt(folder / "population.csv")
    return counts.to_numpy(float), people, 7, range(8, 400, 13), {}


def _measles_in_england():
    folder = hubs.folder_of("measles")
    counts = pd.read_csv(folder / "cases.csv", index_col=0)
    people = pd.read_csv(folder / "towns.csv", index_col=0).mean_pop[counts.columns]
    stays = {"latent_days": 8, "infectious_days": 5}
    return counts.to_numpy(float), people.to_numpy(), 7, range(20, 700, 23), stays


def _covid_in_italy():
    table = pd.read_csv(hubs.folder_of("italy") / "autumn_2020.csv")
    return table[["nuovi_positivi"]].to_numpy(float), [59.6e6], 1, range(21, len(table) - 4, 4), {}


OTHERS = {
    "influenza in 11 regions of Germany": _influenza_in_germany,
    "cholera in 10 departments of Haiti": _cholera_in_haiti,
    "measles in 20 towns of England and Wales": _measles_in_england,
    "COVID-19 in Italy, by the day": _covid_in_italy,
}


def other_diseases():
    """Data that had no part in the search, four intervals ahead, beside repeating the last count.

    They are final counts, so `complete` is 1. A score is of the whole forecast, and for a single
    number it is that number's absolute error.
    """
    if not hubs.folder_of("haiti").is_dir():
        return hubs.NO_DATA
    rows = []
    for name, read in OTHERS.items():
        counts, people, spacing, origins, stays = read()
        quantiles = []
        for origin in origins:
            data = jg.Observations(spacing * np.arange(1.0, origin + 1), {"x": counts[:origin]})
            ahead = jg.outlook(data, people, complete=1, progress=False, **stays, **QUICKER)
            quantiles.append(ahead.quantiles(HUB_LEVELS))
        quantiles = np.array(quantiles)
        came = np.array([counts[origin : origin + hubs.HORIZONS] for origin in origins])
        errors = np.abs(came - counts[np.array(origins) - 1, None])
        is_scored = ~np.isnan(errors)
        low, high = (hubs.at_level(quantiles, level) for level in (0.05, 0.95))
        score = hubs.interval_score(quantiles, came)[is_scored].sum() / errors[is_scored].sum()
        covered = 100 * ((low <= came) & (came <= high))[is_scored].mean()
        rows.append({"data": name, "× the last count's": score, "90% bands cover %": covered})
    return rows
