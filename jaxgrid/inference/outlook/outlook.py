"""`outlook`: a forecast for one place or many, from their counts and populations alone."""

import os
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import SITE_LIMIT
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.outlook import disease as defaults
from jaxgrid.inference.outlook.disease import Disease, Epidemics, Settings
from jaxgrid.inference.outlook.result import Outlook
from jaxgrid.inference.outlook.series import PastCounts, total_among
from jaxgrid.inference.outlook.state import MOST_FIRST_REPORTS, OPEN_INTERVALS, Carried, setting_of
from jaxgrid.inference.outlook.tracking import PlaceParticles, Tracker
from jaxgrid.space import labels

#: The filter sees the latest rows: at least so many, and at least so many days.
FILTERED_ROWS = 14
FILTERED_DAYS = 56.0
#: A place needs so many counts among them to say anything of its own.
FEWEST_COUNTS = 3
#: The share of its final value that a count of several days has when it is first published.
USUALLY_COMPLETE = 0.95
#: The doubt about that share, as the spread of its logarithm over what it lacks.
DOUBT_OF_COMPLETENESS = 1.0
DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


def _by_place(data: Observations, population: Values) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The places' names, their counts and their people."""
    if len(data.values) != 1:
        raise ValueError(f"data must hold one key, not {list(data.values)}.")
    (counts,) = data.values.values()
    people = labels.kept("population", population)
    named = [x.labels for x in (counts, people) if isinstance(x, labels.Labelled)]
    names = [str(name) for name in named[0]] if named else None
    table = np.asarray(counts.values if isinstance(counts, labels.Labelled) else counts, float)
    table = table.reshape(len(table), -1)
    sizes = np.ravel(people.values if isinstance(people, labels.Labelled) else people)
    sizes = checks.non_negative("population", sizes)
    if len(named) == 2:
        directory = labels.Directory([str(name) for name in named[1]])
        rows = [directory.find(name) for name in named[0]]
        if None in rows:
            raise ValueError(f"population lacks the place {named[0][rows.index(None)]!r}.")
        sizes = sizes[rows]
    if len(sizes) != table.shape[1]:
        raise ValueError(
            f"population must have one number for each of the {table.shape[1]:,} places of the "
            f"data, not {len(sizes):,}."
        )
    checks.require(
        "population", sizes, (sizes >= 1) & (sizes <= SITE_LIMIT), f"from 1 to {SITE_LIMIT:,}"
    )
    checks.require("the counts", table, ~(table < 0), "zero or more")
    usual = [str(number) for number in range(len(sizes))]
    if len(sizes) == 1:
        usual = ["total"]
    return names or usual, table, np.asarray(sizes).round()


def _in_days(data: Observations, ts: np.ndarray) -> np.ndarray:
    """With dates, days since 1970, so that they do not depend on where a table begins."""
    if data.calendar is not None:
        return (data.calendar.dates_of(ts) - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    unit = data.unit or "day"
    return ts * (DAYS_IN[unit] if isinstance(unit, str) else unit)


def _assumptions(
    epidemics: Epidemics, tracker: Tracker, weekly: bool, complete: float
) -> list[str]:
    """What the forecast rests on, as sentences. `weekly` says whether weekdays differ."""
    disease = epidemics.disease
    settings = epidemics.settings
    history = epidemics.history
    shares = np.unique(settings.reporting @ history.people / history.people.sum())
    reported = " or ".join(dict.fromkeys(f"{100 * share:.2g}%" for share in shares))
    places = f" in {len(history.people):,} places" if len(history.people) > 1 else ""
    weekday_pattern = ["the reports have a weekly pattern"] if weekly else []
    has_season = bool(settings.season_strength.any())
    drift = (
        f"β drifts by about {defaults.VOLATILITY:.0%} a day, and is drawn back within "
        f"{defaults.DAYS_TO_REVERT:g} days"
    )
    return [
        f"SEIRS in {history.people.sum():,.0f} people{places}, none immune before the first count",
        f"mean days latent {disease.latent_days:g}, infectious {disease.infectious_days:g}, "
        f"immune {disease.immune_days:g}",
        f"{reported} of {'the ill' if disease.is_prevalence else 'infections'} are reported, with "
        f"negative binomial noise of dispersion {tracker.dispersion:.0f}",
        drift if disease.beta is None else f"β is {disease.beta:g} a day",
        "the season of earlier years may come again" if has_season else "no season",
        *weekday_pattern,
        f"the last counts are {complete:.0%} complete",
        f"the forecast is an average over {len(settings.reporting)} settings",
    ]


def _with_total(values: np.ndarray, total: int | None) -> np.ndarray:
    """Values by place, with their sum put in at the index of the `total`, if there is one."""
    return values if total is None else np.insert(values, total, values.sum(axis=-1), axis=-1)


def outlook(
    data: Observations,
    population: float | Mapping[str, float] | Values,
    *,
    ahead: int = 4,
    latent_days: float = 2.0,
    infectious_days: float = 4.0,
    immune_days: float = 730.0,
    reporting: float | None = None,
    complete: float | None = None,
    prevalence: bool = False,
    beta: float | None = None,
    imports: float | None = None,
    particles: int = 1000,
    replicas: int = 2000,
    seed: int = 0,
    state: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Outlook:
    """Forecast the counts of one place or of many, with no model of your own.

    Each place has an SEIRS model whose transmission drifts, is drawn back, and moves with the other
    places'. A particle filter follows it through the latest counts. The season, the share that is
    reported and any weekly pattern are learnt from the data.

    Parameters
    ----------
    data
        One key, with a count for each time or a table with a column for each place: cases,
        admissions or deaths. A place that is the others' total is forecast as their sum. Without
        dates or a `unit`, time is in days.
    population
        One number, or each place's by name or in order.
    ahead
        How many of the data's intervals to forecast.
    latent_days, infectious_days, immune_days
        The mean time in E, in I and in R.
    reporting
        The share of infections that are counted. By default several are tried, by the size of the
        worst year.
    complete
        The share of its final value that the last count has. By default 1 for daily counts and
        0.95 for longer ones, or with `state` what earlier revisions have shown.
    prevalence
        The counts are of those who are ill, and not of new cases.
    beta, imports
        By the day: a transmission rate that holds throughout, and a place's imported infections.
    particles, replicas, seed
        The particles of each place and setting, the paths, and what their random numbers follow.
    state
        A file that carries the work from one forecast to the next. It is read if it is there, and
        then written. Where it does not fit the data, the filter starts anew.
    progress
        As in `simulate`.

    Returns
    -------
    Outlook

    Examples
    --------
    >>> import jaxgrid as jg
    >>> weekly = jg.Observations([7, 14, 21, 28, 35], {"cases": [40, 62, 95, 150, 220]})
    >>> ahead = outlook(weekly, 1_000_000, ahead=2)
    >>> ahead.paths.shape
    (2000, 2, 1)
    >>> bool(220 < ahead.quantiles([0.5])[0, 0, 0] < 400)
    True
    """
    checks.instance("data", data, Observations, "a jg.Observations")
    ahead = checks.whole("ahead", ahead)
    particles = checks.whole("particles", particles)
    replicas = checks.whole("replicas", replicas)
    stays = {
        "latent_days": latent_days,
        "infectious_days": infectious_days,
        "immune_days": immune_days,
    }
    for name, share in (("reporting", reporting), ("complete", complete)):
        if share is not None and checks.positive(name, share) > 1:
            raise ValueError(f"{name} must be at most 1, not {share:g}.")
    for name, rate in (("beta", beta), ("imports", imports)):
        checks.non_negative(name, 0 if rate is None else rate)
    latent, infectious, immune = (float(checks.positive(*stay)) for stay in stays.items())
    disease = Disease(
        latent, infectious, immune, reporting, checks.flag("prevalence", prevalence), beta, imports
    )

    places, table, people = _by_place(data, population)
    if (~np.isnan(table)).any(axis=1).sum() < FEWEST_COUNTS:
        raise ValueError("A forecast needs at least three counts.")
    total = total_among(table)
    is_part = np.arange(len(places)) != total
    history = PastCounts(_in_days(data, data.ts), table[:, is_part], people[is_part])
    cadence = data.cadence(t0=0.0)
    ts = cadence.after(data.ts[-1], np.arange(1, ahead + 1))
    future = _in_days(data, ts)

    settings = Settings.of(history, disease)
    size = 64.0 * max(particles, replicas) * (settings.reporting.size + ahead * len(places))
    checks.fits_in_memory("The forecast", 4 * size, "Use fewer particles or replicas.")
    epidemics = Epidemics(history, disease, settings)
    weekdays = history.weekday_factors()
    factors, later_factors = (weekdays[np.round(x).astype(int) % 7] for x in (history.days, future))
    window = min(max(FILTERED_ROWS, int(FILTERED_DAYS / history.spacing)), len(history.days))
    tracker = Tracker(epidemics, history.dispersion(window, factors), seed)

    setting = setting_of(places, history, disease, particles, seed)
    carried = Carried.read(state)
    if carried is not None and carried.setting["places"] != places:
        carried = None
    if complete is None:
        complete = USUALLY_COMPLETE if history.spacing > 1 and not prevalence else 1.0
        complete = complete if carried is None else carried.completeness(history, complete)
    factors[-1] *= complete

    first = len(history.days) - window
    fitted = np.full(history.counts.shape, np.nan)
    if carried is not None and carried.still_holds(setting, history, settings):
        by_place = carried.particles
        row = int(np.searchsorted(history.days, carried.days[-1])) + 1
        fitted[np.isin(history.days, carried.days)] = carried.fitted
    else:
        by_place = tracker.first(first, particles)
        row = first
    kept: tuple[PlaceParticles, int] = by_place, row
    for k in progress_bar(progress, iterable=range(row, len(history.days)), desc="outlook"):
        if k == len(history.days) - OPEN_INTERVALS + 1:
            kept = by_place, k
        by_place, expected = tracker.filtered(
            by_place, history.days[k], history.counts[k], factors[k]
        )
        fitted[k] = (tracker.weights(by_place) * expected).sum(axis=0)

    rng = np.random.default_rng([seed, 1])
    # How complete the last counts are is known roughly, and it moves all places' paths together.
    doubt = rng.lognormal(0, DOUBT_OF_COMPLETENESS * (1 - complete), (replicas, 1, 1))
    paths = np.round(doubt * tracker.future(by_place, future, later_factors, replicas)).astype(
        np.int64
    )
    last = np.where(np.isnan(history.counts[-1]), fitted[-1], history.counts[-1])
    nowcast = np.round(last).astype(np.int64) + rng.poisson(
        last * np.maximum(doubt[:, 0] / complete - 1, 0)
    )

    if state is not None:
        first_days = history.days[-1:]
        first_counts = history.counts[-1:]
        if carried is not None:
            earlier = carried.first_days < history.days[-1]
            first_days = np.append(carried.first_days[earlier], first_days)[-MOST_FIRST_REPORTS:]
            first_counts = np.vstack([carried.first_counts[earlier], first_counts])[
                -MOST_FIRST_REPORTS:
            ]
        closed = slice(first, kept[1])
        before = history.days[closed], history.counts[closed], fitted[closed]
        Carried(setting, kept[0], settings.reporting, *before, first_days, first_counts).write(
            state
        )

    counted = (~np.isnan(table[first:])).sum(axis=0).tolist()
    notes = [
        f"{place} has {count} recent count{'' if count == 1 else 's'}, so its forecast is wide, "
        "and follows the other places"
        for place, count, own in zip(places, counted, is_part)
        if own and count < FEWEST_COUNTS
    ]
    if total is not None:
        notes.append(f"{places[total]} is the others' total, and is forecast as their sum")
    return Outlook(
        places=tuple(places),
        total=None if total is None else places[total],
        ts=ts,
        dates=None if data.calendar is None else data.calendar.dates_of(ts),
        paths=_with_total(paths, total),
        past_ts=data.ts[first:],
        past_dates=None if data.dates is None else data.dates[first:],
        observed=table[first:],
        fitted=_with_total(fitted[first:], total),
        nowcast=_with_total(nowcast, total),
        cadence=cadence,
        assumed=tuple(_assumptions(epidemics, tracker, bool(np.ptp(weekdays)), complete)),
        notes=tuple(notes),
    )
