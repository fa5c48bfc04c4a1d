"""Rounds of three forecast hubs, each with only what had been published by then, and their scores.

The folder of `--data` holds `flusight` and `flusight_2025`, two seasons of
github.com/cdcepi/FluSight-forecast-hub, and `covid_hub`, from
github.com/CDCgov/covid19-forecast-hub. Each has the counts as they were published and as they were
last revised, the places' populations, and the weighted interval scores of the hub's own baseline
and ensemble.
"""

import dataclasses
import os
import pathlib

import numpy as np
import pandas as pd

import jaxgrid as jg
from jaxgrid.inference.forecast.scores import HUB_LEVELS

HORIZONS = 4
#: For each hub: its file of published counts, what its files end in, and the days from a round's
#: reference date to the last release that it could use.
HUBS = {
    "flusight": ("as_published", ".csv", -7),
    "flusight_2025": ("as_published", ".csv", -7),
    "covid_hub": ("published", ".csv.xz", 2),
}
COLUMNS = {
    "target_end_date": "date",
    "observation": "value",
    "baseline_wis": "baseline",
    "ensemble_wis": "ensemble",
}
NO_DATA = [{"skipped": f"pass --data, a folder that holds {', '.join(HUBS)}"}]


@dataclasses.dataclass(frozen=True)
class Round:
    """One week's task. The arrays are by horizon and by place, without the nation."""

    #: By date and place, as they were then known.
    counts: pd.DataFrame
    people: pd.Series
    came: np.ndarray
    baseline: np.ndarray
    ensemble: np.ndarray
    #: What the last known week came to in the end, over all places.
    last_week: float

    @property
    def places(self):
        return self.counts.columns.drop("US")

    @property
    def data(self):
        dates = self.counts.index.to_numpy("datetime64[D]")
        days = (dates - dates[0]).astype(float)
        return jg.Observations(days, {"admissions": self.counts}, dates=dates)

    @property
    def is_scored(self):
        return ~np.isnan(self.came + self.ensemble)

    @property
    def was_rising(self):
        """Whether the last count of all places together lay above the one before."""
        before, last = self.counts[self.places].iloc[-2:].sum(axis=1)
        return last > before

    @property
    def went_on_to_rise(self):
        """For each horizon, whether all places together came to more than in the week before."""
        return np.diff(np.nansum(self.came, axis=1), prepend=self.last_week) > 0


def folder_of(hub):
    return pathlib.Path(os.environ.get("JAXGRID_DATA", "")) / hub


def are_at_hand():
    return all(folder_of(hub).is_dir() for hub in HUBS)


def rounds_of(hub):
    """Those that the hub has scored, and that have the three counts which `outlook` needs."""
    published, ending, days_to_release = HUBS[hub]

    def read(name):
        return pd.read_csv(folder_of(hub) / name, dtype={"location": str}).rename(columns=COLUMNS)

    def by_place(table, index, values):
        return table.pivot(index=index, columns="location", values=values)

    releases = read(published + ending).sort_values("as_of", kind="stable")
    final = by_place(read("final" + ending), "date", "value").drop(columns="US")
    people = read("locations.csv").set_index("location").population
    rounds = []
    for reference, scores in read("scores" + ending).groupby("reference_date"):
        day = np.datetime64(reference)
        is_known = (releases.as_of <= str(day + days_to_release)) & (releases.date < reference)
        known = releases[is_known].drop_duplicates(["date", "location"], keep="last")
        counts = by_place(known, "date", "value")
        came = final.reindex((day + 7 * np.arange(HORIZONS)).astype(str)).to_numpy()
        baseline, ensemble = (
            by_place(scores, "horizon", name).reindex(range(HORIZONS), columns=final.columns)
            for name in ("baseline", "ensemble")
        )
        last_week = final.loc[counts.index[-1]].sum()
        if len(counts) >= 3:
            rounds.append(Round(counts, people, came, baseline.values, ensemble.values, last_week))
    return rounds


def interval_score(quantiles, came, xp=np):
    """Twice the mean pinball loss. The hubs' levels are the third axis from the end."""
    levels = HUB_LEVELS[:, None, None]
    errors = came[..., None, :, :] - quantiles
    return 2 * xp.maximum(levels * errors, (levels - 1) * errors).mean(axis=-3)


def at_level(quantiles, level):
    return quantiles[..., int(np.abs(HUB_LEVELS - level).argmin()), :, :]


def summary(rounds, quantiles):
    """Of some forecasts, whose shape is (rounds, levels, horizons, places)."""

    def stacked(name):
        return np.array([getattr(each, name) for each in rounds])

    came, is_scored = stacked("came"), stacked("is_scored")
    score = interval_score(quantiles, came)[is_scored].sum()
    low, median, high = (at_level(quantiles, level) for level in (0.05, 0.5, 0.95))
    after_a_rise = is_scored & stacked("was_rising")[:, None, None]
    in_a_rise = is_scored & stacked("went_on_to_rise")[:, :, None]
    return {
        "× ensemble": score / stacked("ensemble")[is_scored].sum(),
        "× baseline": score / stacked("baseline")[is_scored].sum(),
        "90% bands cover %": 100 * ((low <= came) & (came <= high))[is_scored].mean(),
        "medians after a rise": median[after_a_rise].sum() / came[after_a_rise].sum(),
        "medians of weeks that rose": median[in_a_rise].sum() / came[in_a_rise].sum(),
    }
