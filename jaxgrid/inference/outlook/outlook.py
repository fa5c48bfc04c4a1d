"""`outlook`: a forecast for one place or many, from their counts and populations alone."""

import os
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.outlook import revisions, tuning
from jaxgrid.inference.outlook.disease import Disease, Epidemics
from jaxgrid.inference.outlook.remarks import assumptions, notes_on
from jaxgrid.inference.outlook.reports import PlaceReports, in_days
from jaxgrid.inference.outlook.result import Outlook
from jaxgrid.inference.outlook.series import Counts, PastCounts
from jaxgrid.inference.outlook.state import OPEN_INTERVALS, Carried, first_reports, setting_of
from jaxgrid.inference.outlook.tracking import PlaceParticles, Tracker


def _on_weekdays(factors: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The factor of each day, from one for each day modulo 7."""
    return factors[np.round(days).astype(int) % 7]


def _followed(
    tracker: Tracker,
    particles: PlaceParticles,
    history: PastCounts,
    factors: np.ndarray,
    fitted: Counts,
    progress: bool | None,
) -> tuple[PlaceParticles, PlaceParticles]:
    """Filter the rows after the particles' day, and write what was expected of each to `fitted`.

    Gives the last particles, and those before the rows that may still be revised.
    """
    rows = np.flatnonzero(history.days > particles.day)
    closed = particles
    for row in progress_bar(progress, iterable=rows, desc="outlook"):
        if row == len(history.days) - OPEN_INTERVALS + 1:
            closed = particles
        particles, expected = tracker.filtered(
            particles, history.days[row], history.counts[row], factors[row]
        )
        fitted[row] = (tracker.weights(particles) * expected).sum(axis=0)
    return particles, closed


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
    places'. A particle filter follows it through the latest counts. The season, the holidays, the
    size of the drift, the share that is reported and any weekly pattern are learnt from the data.

    Parameters
    ----------
    data
        One key, with a count for each time or a table with a column for each place: cases,
        admissions or deaths. Shares and rates up to 100 are forecast on their own scale. A place
        that is the others' total is forecast as their sum. Without dates or a `unit`, time is in
        days.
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
        0.89 for longer ones, or with `state` what earlier revisions have shown. The two counts
        before it lack 40% and 20% of what it lacks.
    prevalence
        The counts are of those who are ill, and not of new cases.
    beta, imports
        By the day: a transmission rate that holds throughout, and a place's imported infections.
    particles, replicas, seed
        The particles of each place and setting, the paths, and what their random numbers follow.
    state
        A file that carries the work from one forecast to the next. It is read if it is there, and
        then written. Where it does not fit the data, or they are shares, the filter starts anew.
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

    reports = PlaceReports.of(data, population)
    history = reports.history
    cadence = data.cadence(t0=0.0)
    ts = cadence.after(data.ts[-1], np.arange(1, ahead + 1))
    future = in_days(data, ts)

    # A day's factor is learnt again once the lost reports are out of the way.
    rough_factors = _on_weekdays(history.weekday_factors(), history.days)
    unreported = history.over(rough_factors).unreported()
    history = history.without(unreported)
    weekdays = history.weekday_factors()
    factors = _on_weekdays(weekdays, history.days)
    history = history.without((factors == 0)[:, None])

    carried = Carried.read(state)
    # The cases behind shares are on another scale each week, so nothing of theirs carries over.
    if carried is not None and (carried.setting["places"] != reports.places or reports.are_rates):
        carried = None
    if complete is None:
        is_revised = history.spacing > 1 and not prevalence and not reports.are_rates
        complete = revisions.USUALLY_COMPLETE if is_revised else 1.0
        complete = complete if carried is None else carried.completeness(history, complete)
    factors = factors * revisions.completeness(complete, len(factors))

    epidemics = Epidemics(history.over(factors), disease, tuning.CHOSEN)
    settings = epidemics.settings
    cells = settings.reporting.size + ahead * len(reports.places)
    size = 64.0 * max(particles, replicas) * cells
    checks.fits_in_memory("The forecast", 4 * size, "Use fewer particles or replicas.")
    tracker = Tracker(epidemics, seed)

    first = len(history.days) - history.latest_rows
    fitted = np.full(history.counts.shape, np.nan)
    setting = setting_of(reports.places, history, disease, particles, seed)
    if carried is not None and carried.still_holds(setting, history, settings):
        start = carried.particles_for(settings)
        fitted[np.isin(history.days, carried.days)] = carried.fitted
    else:
        start = tracker.first(first, particles)
    last, closed = _followed(tracker, start, history, factors, fitted, progress)

    rng = np.random.default_rng([seed, 1])
    doubt = revisions.doubt(rng, complete, replicas)
    paths = tracker.future(last, future, _on_weekdays(weekdays, future), replicas)
    paths = np.round(doubt[..., None] * paths).astype(np.int64)
    nowcast = revisions.nowcast(rng, history.counts[-1], fitted[-1], epidemics, complete, doubt)

    if state is not None:
        rows = slice(first, np.searchsorted(history.days, closed.day, side="right"))
        before = history.days[rows], history.counts[rows], fitted[rows]
        remembered = first_reports(history, carried)
        Carried(setting, closed, settings.reporting, *before, *remembered).write(state)

    calendar = data.calendar
    return Outlook(
        places=tuple(reports.places),
        total=None if reports.total is None else reports.places[reports.total],
        ts=ts,
        dates=None if calendar is None else calendar.dates_of(ts),
        paths=reports.as_given(paths),
        past_ts=reports.ts[first:],
        past_dates=None if calendar is None else calendar.dates_of(reports.ts[first:]),
        observed=reports.table[first:],
        fitted=reports.as_given(fitted[first:]),
        nowcast=reports.as_given(nowcast),
        cadence=cadence,
        assumed=tuple(assumptions(epidemics, reports, weekdays, complete)),
        notes=tuple(notes_on(reports, unreported[first:], len(reports.ts) - len(data.ts))),
    )
