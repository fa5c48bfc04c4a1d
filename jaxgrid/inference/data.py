"""Observations and their noise, laid on a model: what every kind of fit compares it with."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.calendars import NEARLY_WHOLE, Cadence
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant, since
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import Structure
from jaxgrid.inference.coverage import (
    Coverage,
    Readings,
    Wait,
    interval_of,
    refuse_ragged_rows,
    steps_an_interval,
)
from jaxgrid.inference.delays import Recent, reported_once
from jaxgrid.inference.joining import OwnRows
from jaxgrid.inference.noise import Noise, Survey
from jaxgrid.inference.noise.layout import (
    checked_noise,
    formulas_of,
    places_of,
    reading,
    warn_of_fractions,
    with_tests_by_row,
)
from jaxgrid.inference.observations import Observations, Part
from jaxgrid.inference.reporting import NO_DATES, completeness_of, weekdays_of
from jaxgrid.model.model import Model
from jaxgrid.system.captions import Captions
from jaxgrid.system.parameters.base import Place
from jaxgrid.system.parameters.constant import Constant, as_parameter
from jaxgrid.system.parameters.table import with_dates_counted_from
from jaxgrid.system.system import System

#: One observation model for all keys, or one for each.
Noises = Noise | Mapping[str, Noise]
#: The same as a dict, in which the one for all has this key.
SHARED = ""


def by_key(noise: Noises) -> dict[str, Noise]:
    """The user's `noise=` as a dict."""
    return dict(noise) if isinstance(noise, Mapping) else {SHARED: noise}


def as_given(noises: Mapping[str, Noise]) -> Noises:
    """The inverse of `by_key`."""
    return noises[SHARED] if SHARED in noises else dict(noises)


def noise_for(key: str, noises: Mapping[str, Noise]) -> Noise:
    """The observation model of one key of the data."""
    return noises[SHARED] if SHARED in noises else noises[key]


def has_a_delay(noise: Noise) -> bool:
    """Whether any of its reports come later than their cases."""
    return noise.waits is not None or len(noise.lags) > 1


def _own_rows(data: Observations, key: str, rows: int, model: Model, noise: Noise) -> OwnRows:
    """A key's among the last so many rows, as far as they matter to its noise."""
    own = data.own_rows(key)
    if not (key in model.system.event_keys or has_a_delay(noise) or noise.complete is not None):
        return OwnRows.of_all(rows)
    if not own.is_plain and checks.is_traced(data.ts):
        raise ValueError(
            f"{key!r} was joined with data of other intervals, so the times must be known, not "
            "traced. Close over the observations."
        )
    return OwnRows(own.is_inside[-rows:], own.interval)


def readings_for(
    ts: Values,
    t0: Values,
    noises: Mapping[str, Noise],
    cadence: Cadence | None,
    is_observed: np.ndarray,
    longest_wait: float,
) -> Readings:
    """The steps that some noises need. With no `cadence` the times are traced."""
    if not any(map(has_a_delay, noises.values())):
        return Readings.at_the_rows(ts)
    if cadence is not None:
        fineness = max(steps_an_interval(noise, cadence, ts[-1]) for noise in noises.values())
        return Readings.of(ts, float(t0), cadence, fineness, is_observed, longest_wait)
    if len(ts) == 1:
        return Readings.at_the_rows(ts)
    # Traced times cannot be cut into intervals, so rows of other lengths spoil the result.
    lengths = jnp.diff(ts, prepend=t0) / (ts[-1] - ts[-2])
    is_even = (lengths.max() < 1 + NEARLY_WHOLE) & (lengths[1:].min() > 1 - NEARLY_WHOLE)
    return Readings.at_the_rows(jnp.where(is_even, ts, jnp.nan))


class ReportStream(NamedTuple):
    """The columns that one noise serves."""

    name: str
    parts: tuple[Part, ...]
    columns: slice


class Data(Structure):
    """All observations side by side: each key takes one column, or one for each site or group."""

    values: Float[Values, "times columns"]
    parts: tuple[Part, ...] = eqx.field(static=True)
    #: Counted from `t0`.
    times: Values
    #: For each part of each noise's parameters, with a segment for each time.
    places: dict[str, dict[str, Place]]
    #: For each part, whether it counts events, and so adds up over time.
    counts_events: tuple[bool, ...] = eqx.field(static=True)
    #: The times at which the model is read: the rows' own, and with a delay some between them.
    steps: Float[Values, " steps"]
    #: How many of the steps each row covers.
    widths: Int[Values, " times"]
    #: For each part and row, the share of each of the latest cohorts that its report is of.
    due: Float[Values, "parts times cohorts"]
    #: How many cohorts a particle keeps: those, and any more that a nowcast needs.
    depth: int = eqx.field(static=True)
    #: The lengths of the last cohorts, in intervals, for a run that goes on from these data.
    last_cohorts: Float[Values, " depth"]
    #: For each part, how its own intervals lie among the rows.
    own_rows: tuple[OwnRows, ...]
    #: The keys of which a survey sees the share among all the people.
    surveyed: tuple[str, ...] = eqx.field(static=True)
    captions: Captions = eqx.field(static=True)
    #: With dates, the share of each part's rows that falls on each weekday.
    weekdays: Float[Values, "parts times 7"] | None
    #: For each noise whose latest intervals are unfinished, the share of each row that has come in.
    completeness: dict[str, Float[Values, " times"]]

    @classmethod
    def of(
        cls,
        model: Model,
        data: Observations,
        noise: Noises,
        t0: Values,
        earlier: np.ndarray | None = None,
    ) -> tuple["Data", dict[str, Noise], Values]:
        """Check the arguments that all fits share. Also gives the noise by key, and the times.

        `earlier` is the `last_cohorts` of the data that these follow, if any.
        """
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        checks.instance("data", data, Observations, "a jg.Observations")
        data = data.counted_from(model.epoch)
        noises = by_key(noise)
        for each in noises.values():
            checks.instance(
                "noise", each, Noise, "a model from jg.noise, such as jg.noise.Poisson()"
            )
        if isinstance(noise, Mapping) and set(noise) != set(data.values):
            raise ValueError(
                f"noise must have the keys of data, {list(data.values)}, not {list(noise)}."
            )
        noises = with_dates_counted_from(model.epoch, noises)
        signed = [key for key in data.values if noise_for(key, noises).signed]
        ts, laid = data.in_parts(model, t0, signed)
        columns = list(laid.values())
        cadence = None if checks.is_traced(ts, t0) else data.cadence(t0)
        interval = None if cadence is None else interval_of(cadence, ts[-1])
        for name, each in list(noises.items()):
            spaces = [part.space for part in laid if name in (SHARED, part.key)]
            each = with_tests_by_row(reading(model, each), data.ts, t0, spaces)
            noises[name] = checked_noise(each, spaces).in_intervals(interval)
        for part, counts in laid.items():
            warn_of_fractions(part.key, counts, noise_for(part.key, noises))
        values = checks.namespace(columns).concatenate(columns, 1)
        own_rows = {
            part: _own_rows(data, part.key, len(ts), model, noise_for(part.key, noises))
            for part in laid
        }
        whole = cls.at(model, ts, t0, values, own_rows, noises, cadence, earlier)
        whole._check_rows(noises, ts, t0, cadence)
        whole._check_against(noises)
        return whole._unfinished(noises, ts, t0, cadence), noises, ts

    def _check_rows(
        self, noises: Mapping[str, Noise], ts: Values, t0: Values, cadence: Cadence | None
    ) -> None:
        """Refuse rows that do not keep to the intervals in which a listed delay is counted."""
        if cadence is None:
            return
        is_seen = np.ones(self.values.shape, bool)
        if not checks.is_traced(self.values):
            is_seen = ~np.isnan(self.values)
        for (key, seen), own in zip(self.split(is_seen).items(), self.own_rows):
            noise = noise_for(key, noises)
            if noise.waits is None and has_a_delay(noise):
                refuse_ragged_rows(ts, t0, cadence, own, seen.any(axis=1) & ~own.is_inside)

    def _check_against(self, noises: Mapping[str, Noise]) -> None:
        """Refuse a survey of events, a formula out of its range, and reports that cannot be."""
        for stream in self.streams:
            noise = noises[stream.name]
            key = stream.parts[0].key
            if isinstance(noise, Survey) and self.is_event[stream.columns].any():
                raise ValueError(
                    f"noise.Survey needs a level, such as R, and {key!r} counts events."
                )
            has_a_rule = type(noise).check_reports is not Noise.check_reports
            if checks.is_traced(self, noises) or not (has_a_rule or formulas_of(noise)):
                continue
            with jax.ensure_compile_time_eval():
                throughout = jax.device_get(self.noise_throughout(noises, stream))
            for name, formula in formulas_of(noise).items():
                rows = np.flatnonzero(np.isnan(throughout.values[name]).any(axis=1))
                if len(rows):
                    raise ValueError(
                        f"{name} must be a number from 0 to {formula.ceiling:g}, and its formula "
                        f"{formula.source!r} is not in row {rows[0]} of the data."
                    )
            name = f"data[{key!r}]" if len(stream.parts) == 1 else "data"
            throughout.check_reports(name, self.values[:, stream.columns])

    def _unfinished(
        self, noises: Mapping[str, Noise], ts: Values, t0: Values, cadence: Cadence | None
    ) -> "Data":
        """With the share of the latest rows that has come in."""
        completeness = {}
        for stream in self.streams:
            if (complete := noises[stream.name].complete) is None:
                continue
            values = self.values[:, stream.columns]
            if cadence is None or checks.is_traced(values, complete):
                raise ValueError("complete needs the data and its own shares outside jit.")
            own, *others = (self.own_rows[self.parts.index(part)] for part in stream.parts)
            if not all(np.array_equal(own.is_inside, other.is_inside) for other in others):
                raise ValueError(
                    "complete counts intervals, and the keys' intervals differ. Give noise as a "
                    "mapping, with one for each key."
                )
            lengths = cadence.intervals(own.begins(ts, t0), ts) / own.interval
            widths = np.maximum(np.round(lengths), 1).astype(int) * ~own.is_inside
            is_observed = ~np.isnan(values).all(axis=1)
            completeness[stream.name] = completeness_of(complete, is_observed, widths)
        unfinished = dataclasses.replace(self, completeness=completeness)
        if not len(rows := unfinished.unfinished_rows):
            return unfinished
        # A nowcast needs the true counts back to the first unfinished row.
        return dataclasses.replace(unfinished, depth=self.depth + int(self.widths[rows[0] :].sum()))

    @property
    def unfinished_rows(self) -> Int[np.ndarray, " rows"]:
        """The rows of which some count has not all come in."""
        return np.flatnonzero(np.any([x < 1 for x in self.completeness.values()], axis=0))

    @classmethod
    def at(
        cls,
        model: Model,
        ts: Values,
        t0: Values,
        values: Values,
        parts: Mapping[Part, OwnRows],
        noises: Mapping[str, Noise],
        cadence: Cadence | None,
        earlier: np.ndarray | None = None,
    ) -> "Data":
        """From values that are laid out already.

        Parameters
        ----------
        model, noises
            What the values are counts of, and how they are reported.
        ts, t0
            The times of the rows, and of the start.
        values, parts
            The counts; and each key's columns, with how its intervals lie among the rows.
        cadence
            How often the rows come. None where their times are traced: each is then one interval.
        earlier
            As in `of`.
        """
        calendar = None if cadence is None else cadence.calendar
        if calendar is None and any(noise.weekday is not None for noise in noises.values()):
            raise ValueError(NO_DATES)
        is_observed = np.ones(len(ts), bool)
        if not checks.is_traced(values):
            is_observed = ~np.isnan(values).all(axis=1)
        counts_events = tuple(part.key in model.system.event_keys for part in parts)

        interval = 1.0 if cadence is None else interval_of(cadence, ts[-1])
        waits = [Wait.of(noise_for(part.key, noises), own, interval) for part, own in parts.items()]
        longest_wait = max(wait.longest for wait in waits)
        readings = readings_for(ts, t0, noises, cadence, is_observed, longest_wait)
        coverage = Coverage.of(readings, earlier, longest_wait)
        streams = list(zip(waits, parts.values(), counts_events))
        depth = max(coverage.depth(*stream) for stream in streams)
        size = 100 * len(parts) * len(ts) * depth
        checks.fits_in_memory("The delay's table", size, "Give Observations a longer interval=.")
        due = [coverage.shares_due(*stream, depth) for stream in streams]

        weekdays = None
        if calendar is not None:
            begins = []
            for _, rows_of_part, are_events in streams:
                begins.append(rows_of_part.begins(ts, t0) if are_events else ts)
            weekdays = np.stack([weekdays_of(begin, ts, calendar) for begin in begins])
        times = since(checks.as_numbers("t0", t0), Instant.of(ts)).high
        return cls(
            values,
            tuple(parts),
            times,
            places=places_of(noises, t0, times),
            counts_events=counts_events,
            steps=readings.times,
            widths=readings.widths,
            due=checks.namespace(due).stack(due),
            depth=depth,
            last_cohorts=coverage.latest_lengths(depth),
            own_rows=tuple(parts.values()),
            surveyed=tuple(x.key for x in parts if noise_for(x.key, noises).is_of_a_share),
            weekdays=weekdays,
            completeness={},
            captions=model.captions,
        )

    def with_noises(self, noises: Mapping[str, Noise], t0: float) -> "Data":
        """For noises of the same delays, whose parameters are of other kinds."""
        return dataclasses.replace(self, places=places_of(noises, t0, self.times))

    @property
    def has_hidden_steps(self) -> bool:
        """Whether the model is read at more times than the data have rows."""
        return len(self.steps) > len(self.times)

    def last_step(self, row: Array) -> Values:
        """The index of the step at which a row ends."""
        return jnp.cumsum(self.widths)[row] - 1 if self.has_hidden_steps else row

    @property
    def is_event(self) -> np.ndarray:
        """For each column, whether it counts events."""
        return np.array(self.counts_events)[self.part_of_column]

    @property
    def part_of_column(self) -> Int[np.ndarray, " columns"]:
        """For each column, the index of its part."""
        return np.repeat(np.arange(len(self.parts)), [part.space.size for part in self.parts])

    @property
    def is_inside(self) -> Bool[np.ndarray, "times columns"]:
        """Where a row lies inside an interval of a column's events, and so has no report."""
        by_part = np.stack([own.is_inside for own in self.own_rows], axis=1)
        return by_part[:, self.part_of_column] & self.is_event

    @property
    def looks_back(self) -> bool:
        """Whether a report may be of more than the last step's counts."""
        return self.due.shape[-1] > 1

    def shares_due(self, stream: ReportStream, row: Numbers) -> Float[Values, "depth columns"]:
        """How much of each cohort that a particle keeps falls due in a row."""
        xp = checks.namespace(self.due, row)
        by_part = xp.asarray(self.due)[:, row]
        by_column = by_part[self.part_of_column[stream.columns]].T
        return xp.pad(by_column, [(self.depth - len(by_column), 0), (0, 0)])

    def cohorts_by_row(
        self,
    ) -> tuple[Int[Values, "times cohorts"], Float[Values, "times cohorts columns"]]:
        """The steps that each row is of, and the share of each. A step before the first is -1."""
        xp = checks.namespace(self)
        reach = self.due.shape[-1]
        steps = xp.cumsum(self.widths)[:, None] + xp.arange(-reach, 0)
        shares = xp.moveaxis(self.due, 0, -1)[..., self.part_of_column]
        return xp.maximum(steps, -1), xp.where(steps[..., None] < 0, 0, shares)

    def due_by_row(
        self, true: Float[Values, "... steps columns"]
    ) -> Float[Values, "... times columns"]:
        """How many fall due in each row on average, of the true counts in each step."""
        if not self.looks_back:
            return true
        steps, shares = self.cohorts_by_row()
        return (shares * checks.namespace(true, steps).asarray(true)[..., steps, :]).sum(axis=-2)

    def with_values(self, values: Values) -> "Data":
        """Data with these rows and columns, and other counts."""
        return dataclasses.replace(self, values=values)

    @property
    def streams(self) -> list[ReportStream]:
        """The columns of each noise: one stream for all keys, or one for each."""
        if SHARED in self.places:
            return [ReportStream(SHARED, self.parts, slice(None))]
        ends = np.cumsum([part.space.size for part in self.parts]).tolist()
        return [
            ReportStream(p.key, (p,), slice(a, b)) for p, a, b in zip(self.parts, [0, *ends], ends)
        ]

    def _parameter_at(self, noise: Noise, stream: ReportStream, name: str, k: Numbers) -> Values:
        """One of a noise's parameters at time k: one number, or one for each column."""
        xp = checks.namespace(self, noise, k)
        parameter = as_parameter(noise.values[name])
        answers = {}
        for label, part in parameter.parts(name).items():
            place = self.places[stream.name][label]
            if place.segment is not None:
                place = place._replace(segment=xp.asarray(place.segment)[k])
            answers[label] = part.at(place, xp.asarray(self.times)[k])
        own = [parameter.joined(name, answers, part.space.size) for part in stream.parts]
        if not np.ndim(own[0]):
            return xp.asarray(own[0], float)
        # Outside a mask nothing is seen, and zero would give NaN.
        inside = np.concatenate([part.space.inside.ravel() for part in stream.parts])
        return xp.where(inside, xp.concatenate(own), 0.5)

    def _with_the_calendar(self, noise: Noise, stream: ReportStream, k: Numbers) -> Noise:
        """A noise whose share reported counts the weekday, and what has yet to come in.

        `k` is one time, or with a row of values for each time a column of their indices.
        """
        xp = checks.namespace(self, noise, k)
        reporting = noise.reporting
        if noise.weekday is not None:
            by_column = xp.asarray(self.weekdays)[self.part_of_column[stream.columns], k]
            reporting = reporting * (by_column * noise.weekday).sum(axis=-1)
        if stream.name in self.completeness:
            reporting = reporting * xp.asarray(self.completeness[stream.name])[k]
        return noise.replacing(reporting=reporting)

    def noise_at(self, noises: Mapping[str, Noise], stream: ReportStream, k: Numbers) -> Noise:
        """With one number, or one for each column, in place of each parameter at time k."""
        noise = noises[stream.name]
        values = {name: self._parameter_at(noise, stream, name, k) for name in noise.values}
        return self._with_the_calendar(noise.replacing(**values), stream, k)

    def noise_throughout(self, noises: Mapping[str, Noise], stream: ReportStream) -> Noise:
        """One stream's noise, with a row of its values for each time."""
        noise = noises[stream.name]
        xp = checks.namespace(self, noise)
        times = np.arange(len(self.times))
        values = {}
        for name, value in noise.values.items():
            at = functools.partial(self._parameter_at, noise, stream, name)
            if isinstance(as_parameter(value), Constant):
                rows = xp.atleast_1d(at(0))[None]
            elif xp is jnp:
                rows = jax.vmap(at)(times)
            else:
                rows = np.stack([at(time) for time in times.tolist()])
            rows = rows.reshape(len(rows), -1)
            values[name] = xp.broadcast_to(rows, (len(times), rows.shape[1]))
        return self._with_the_calendar(noise.replacing(**values), stream, times[:, None])

    def select(self, model: System, fields: Mapping[str, Values]) -> Values:
        """The true counts that the observations are of, from flat fields."""
        columns = []
        for part in self.parts:
            true = part.summed(model.cells, fields[part.key])
            if part.key in self.surveyed:
                everyone = sum(fields[name] for name in filter(is_usable, model.counted))
                true = true / checks.namespace(true).maximum(
                    part.summed(model.cells, everyone), 1e-30
                )
            columns.append(true)
        return checks.namespace(columns).concatenate(columns, axis=-1)

    def split(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """An array whose last axis is the columns, by key."""
        edges = np.cumsum([part.space.size for part in self.parts])[:-1]
        return dict(zip((part.key for part in self.parts), np.split(columns, edges, axis=-1)))

    def shaped(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """Some columns by key, each in the shape of its data."""
        arrays = zip(self.parts, self.split(columns).values())
        return {part.key: x.reshape(x.shape[:-1] + part.space.shape) for part, x in arrays}

    def compare(
        self, noises: Mapping[str, Noise], true: Float[Array, "steps columns"], status: Numbers
    ) -> tuple[Array, Array, Array]:
        """Each observation's log-density, mean and variance. A failed solve gives NaN."""
        answers = []
        due = self.due_by_row(true)
        for stream in self.streams:
            noise = self.noise_throughout(noises, stream)
            values = self.values[:, stream.columns]
            seen = ~jnp.isnan(values)
            mean = noise.mean(due[:, stream.columns])
            y = jnp.where(seen, values, 0)
            terms = jnp.where(seen, noise.log_density(y, mean, seen), 0)
            answers.append((terms, mean, jnp.broadcast_to(noise.variance(y, mean, seen), y.shape)))
        terms, mean, variance = (jnp.concatenate(x, axis=1) for x in zip(*answers))
        return terms * jnp.where(status == 0, 1, jnp.nan), mean, variance

    def reported(
        self,
        noises: Mapping[str, Noise],
        true: Float[np.ndarray, "replicas steps columns"],
        rng: np.random.Generator,
        earlier: Recent | None = None,
        by_replica: Mapping[str, Mapping[str, np.ndarray]] | None = None,
    ) -> Float[np.ndarray, "replicas times columns"]:
        """Random reports of the true counts.

        Parameters
        ----------
        noises, true, rng
            How they are reported, each replica's counts in each step, and the source of the draws.
        earlier
            Each replica's cohorts before the start. By default there are none.
        by_replica
            For each stream, its noise's parameters in each replica, row and column. By default
            all replicas have those of `noises`.
        """
        if earlier is None:
            nobody = Recent.empty(true.shape[-1], keeps_waiting=True)
            earlier = jax.tree.map(lambda x: x.repeat(len(true), axis=0), nobody)
        reports = []
        for stream in self.streams:
            noise = jax.device_get(self.noise_throughout(noises, stream))
            noise = noise.replacing(**(by_replica or {}).get(stream.name, {}))
            own = true[..., stream.columns]
            before = earlier.of_columns(stream.columns)
            shares = np.stack([self.shares_due(stream, row) for row in range(len(self.times))])
            if noise.keeps_waiting and before.waiting is not None:
                chances = shares * noise.reporting[..., None, :]
                reports.append(reported_once(rng, before, own, self.widths, chances))
                continue
            cohorts = np.hstack([before.at_depth(self.depth).true, own])
            by_row = [
                Recent(cohorts[:, end : end + self.depth]).due(row_shares)
                for end, row_shares in zip(np.cumsum(self.widths), shares)
            ]
            due, pool = (np.stack(values, axis=1) for values in zip(*by_row))
            reports.append(noise.report(rng, due, pool))
        return np.where(self.is_inside, 0, np.concatenate(reports, axis=-1))
