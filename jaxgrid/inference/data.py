"""Observations and their noise, laid on a model: what every kind of fit compares it with."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.calendars import NEARLY_WHOLE, Cadence, Calendar
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant, since
from jaxgrid.core.names import is_usable
from jaxgrid.inference.delays import Recent, delayed, reported_once, shares_due, steps_of
from jaxgrid.inference.laying import laid_noise, places_of, warn_of_fractions, with_tests_by_row
from jaxgrid.inference.noise import Noise, Survey
from jaxgrid.inference.observations import Observations, Part
from jaxgrid.inference.reporting import NO_DATES, completeness_of, weekdays_of
from jaxgrid.model.captions import Captions
from jaxgrid.model.flows import Flows
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Place
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.parameters.table import with_dates_counted_from

#: One observation model for all keys, or one for each.
Noises = Noise | Mapping[str, Noise]
#: The same as a dict, in which the one for all has this key.
SHARED = ""


def by_key(noise: Noises) -> dict[str, Noise]:
    return dict(noise) if isinstance(noise, Mapping) else {SHARED: noise}


def as_given(noises: Mapping[str, Noise]) -> Noises:
    return noises[SHARED] if SHARED in noises else dict(noises)


class Share(NamedTuple):
    """The columns that one noise serves."""

    name: str
    parts: tuple[Part, ...]
    columns: slice


class Data(eqx.Module):
    """All observations side by side: each key takes one column, or one for each site or group."""

    values: Float[Values, "times columns"]
    parts: tuple[Part, ...] = eqx.field(static=True)
    #: Counted from `t0`.
    times: Values
    #: For each part of each noise's parameters, with a segment for each time.
    places: dict[str, dict[str, Place]]
    #: For each part, whether it counts events, and so adds up over time.
    counts_events: tuple[bool, ...] = eqx.field(static=True)
    #: The times at which the model is read: the rows' own, or with a delay every interval's end.
    steps: Float[Values, " steps"]
    #: How many of the steps each row covers.
    widths: Int[Values, " times"]
    #: How many steps, back from a row's end, its report may be of.
    depth: int = eqx.field(static=True)
    #: The keys of which a survey sees the share among all the people.
    surveyed: tuple[str, ...] = eqx.field(static=True)
    captions: Captions = eqx.field(static=True)
    #: With dates, each row's share of each weekday: for a level, and for a count of events.
    weekdays: Float[Values, "2 times 7"] | None
    #: For each noise whose latest intervals are unfinished, the share of each row that has come in.
    completeness: dict[str, Float[Values, " times"]]

    @classmethod
    def of(
        cls, model: Model, data: Observations, noise: Noises, t0: Any
    ) -> tuple["Data", dict[str, Noise], Values]:
        """Check the arguments that all fits share. Also gives the noise by key, and the times."""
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
        signed = [key for key in data.values if noises.get(key, noises.get(SHARED)).signed]  # type: ignore[union-attr]
        ts, laid = data.in_parts(model, t0, signed)
        columns = list(laid.values())
        cadence = None if checks.is_traced(ts, t0) else data.cadence(t0)
        interval = None if cadence is None else float(ts[-1] - cadence.after(ts[-1], -1))
        for name, each in list(noises.items()):
            spaces = [part.space for part in laid if name in (SHARED, part.key)]
            each = with_tests_by_row(each, data.ts, t0, spaces)
            noises[name] = laid_noise(each, spaces).in_intervals(interval)
        for part, counts in laid.items():
            warn_of_fractions(part.key, counts, noises.get(part.key) or noises[SHARED])
        values = checks.namespace(columns).concatenate(columns, 1)
        calendar = None if cadence is None else cadence.calendar
        whole = cls.at(model, ts, t0, values, tuple(laid), noises, cadence, calendar)
        whole._check_surveys(noises)
        return whole._unfinished(noises, np.append(t0, ts) if cadence else ts, cadence), noises, ts

    def _check_surveys(self, noises: Mapping[str, Noise]) -> None:
        for share in self.shares:
            if not isinstance(noises[share.name], Survey):
                continue
            key = share.parts[0].key
            if self.is_event[share.columns].any():
                raise ValueError(
                    f"noise.Survey needs a level, such as R, and {key!r} counts events."
                )
            if checks.is_traced(self, noises):
                continue
            with jax.ensure_compile_time_eval():
                survey = self.noise_throughout(noises, share)
            assert isinstance(survey, Survey)
            positives = self.values[:, share.columns]
            is_possible = ~(positives > np.asarray(survey.tested))
            checks.require(f"data[{key!r}]", positives, is_possible, "at most the number tested")

    def _unfinished(
        self, noises: Mapping[str, Noise], edges: Values, cadence: Cadence | None
    ) -> "Data":
        """With the share of the latest rows that has come in. The rows lie between the `edges`."""
        completeness = {}
        for share in self.shares:
            if (complete := noises[share.name].complete) is None:
                continue
            values = self.values[:, share.columns]
            if cadence is None or checks.is_traced(values, complete):
                raise ValueError("complete needs the data and its own shares outside jit.")
            widths = np.maximum(cadence.whole_intervals(edges[:-1], edges[1:]), 1)
            is_observed = ~np.isnan(values).all(axis=1)
            completeness[share.name] = completeness_of(complete, is_observed, widths)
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
        parts: tuple[Part, ...],
        noises: Mapping[str, Noise],
        cadence: Cadence | None,
        calendar: Calendar | None,
    ) -> "Data":
        """From values that are laid out already. With no `cadence`, each row is one interval."""
        if calendar is None and any(noise.weekday is not None for noise in noises.values()):
            raise ValueError(NO_DATES)
        lags = max(len(noise.lags) for noise in noises.values())
        steps = ts
        widths = np.ones(len(ts), int)
        is_observed = np.ones(len(ts), bool)
        if not checks.is_traced(values):
            is_observed = ~np.isnan(values).all(axis=1)
        if lags > 1 and cadence is not None:
            steps, widths = steps_of(ts, float(t0), cadence, is_observed, lags)
        elif lags > 1 and checks.is_traced(ts, t0) and len(ts) > 1:
            # Traced times cannot be cut into intervals, so rows of other lengths spoil the result.
            lengths = jnp.diff(ts, prepend=t0) / (ts[-1] - ts[-2])
            is_even = (lengths.max() < 1 + NEARLY_WHOLE) & (lengths[1:].min() > 1 - NEARLY_WHOLE)
            steps = jnp.where(is_even, ts, jnp.nan)
        times = since(checks.as_numbers("t0", t0), Instant.of(ts)).high
        return cls(
            values,
            parts,
            times,
            places=places_of(noises, t0, times),
            counts_events=tuple(part.key in model.event_keys for part in parts),
            steps=steps,
            widths=widths,
            depth=lags - 1 + int(widths[is_observed].max(initial=1)),
            surveyed=tuple(
                part.key
                for part in parts
                if noises[SHARED if SHARED in noises else part.key].is_of_a_share
            ),
            weekdays=None if calendar is None else weekdays_of(ts, float(t0), calendar),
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

    def last_step(self, row: Values) -> Values:
        """The index of the step at which a row ends."""
        return jnp.cumsum(self.widths)[row] - 1 if self.has_hidden_steps else row

    @property
    def is_event(self) -> np.ndarray:
        """For each column, whether it counts events."""
        return np.repeat(self.counts_events, [part.space.size for part in self.parts])

    def by_row(self, share: Share, values: Float[Values, "... steps columns"]) -> Values:
        """From steps to rows: events are added up, and a level is the last one."""
        if not self.has_hidden_steps:
            return values
        xp = checks.namespace(values, self.widths)
        ends = xp.cumsum(self.widths)
        sums: Values
        if xp is np:
            sums = np.add.reduceat(values, ends - self.widths, axis=-2)
        else:
            rows = jnp.searchsorted(ends, np.arange(len(self.steps)), side="right")
            sums = jax.ops.segment_sum(values, rows, len(ends))
        return xp.where(self.is_event[share.columns], sums, values[..., ends - 1, :])

    def shares_due(self, noise: Noise, share: Share, row: Array) -> Float[Array, "cohorts columns"]:
        """How much of each recent cohort falls due in a row."""
        width = jnp.asarray(self.widths)[row] if self.has_hidden_steps else 1
        of_events = shares_due(noise.lags, width, self.depth)[:, None]
        of_levels = shares_due(noise.lags, 1, self.depth)[:, None]
        return jnp.where(self.is_event[share.columns], of_events, of_levels)

    def with_values(self, values: Values) -> "Data":
        return dataclasses.replace(self, values=values)

    @property
    def shares(self) -> list[Share]:
        if SHARED in self.places:
            return [Share(SHARED, self.parts, slice(None))]
        ends = np.cumsum([part.space.size for part in self.parts]).tolist()
        return [Share(p.key, (p,), slice(a, b)) for p, a, b in zip(self.parts, [0, *ends], ends)]

    def noise_at(self, noises: Mapping[str, Noise], share: Share, k: Values) -> Noise:
        """With one number, or one for each column, in place of each parameter at time k."""
        noise = noises[share.name]
        values = {}
        for name in noise.names:
            parameter = as_parameter(getattr(noise, name))
            answers = {}
            for label, part in parameter.parts(name).items():
                place = self.places[share.name][label]
                if place.segment is not None:
                    place = place._replace(segment=jnp.asarray(place.segment)[k])
                answers[label] = part.at(place, jnp.asarray(self.times)[k])
            own = [parameter.joined(name, answers, part.space.size) for part in share.parts]
            values[name] = jnp.concatenate(own) if np.ndim(own[0]) else jnp.asarray(own[0], float)
            if np.ndim(own[0]):  # outside a mask nothing is seen, and zero would give NaN
                inside = np.concatenate([part.space.inside.ravel() for part in share.parts])
                values[name] = jnp.where(inside, values[name], 0.5)
        if noise.weekday is not None:
            by_column = jnp.asarray(self.weekdays)[self.is_event[share.columns].astype(int), k]
            values["reporting"] *= (by_column * noise.weekday).sum(axis=-1)
        if share.name in self.completeness:
            values["reporting"] *= jnp.asarray(self.completeness[share.name])[k]
        return noise.replacing(**values)

    def noise_throughout(self, noises: Mapping[str, Noise], share: Share) -> Noise:
        """The same with a row for each time."""

        def values(k: Array) -> dict[str, Array]:
            noise = self.noise_at(noises, share, k)
            return {name: jnp.atleast_1d(getattr(noise, name)) for name in noise.names}

        return noises[share.name].replacing(**jax.vmap(values)(jnp.arange(len(self.times))))

    def select(self, model: Flows, fields: Mapping[str, Values]) -> Values:
        """The true counts that the observations are of, from flat fields."""
        columns = []
        for part in self.parts:
            true = part.summed(model.cells, fields[part.key])
            if part.key in self.surveyed:
                everyone = sum(fields[name] for name in filter(is_usable, model.compartments))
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
        """The same, each in the shape of its data."""
        arrays = zip(self.parts, self.split(columns).values())
        return {part.key: x.reshape(x.shape[:-1] + part.space.shape) for part, x in arrays}

    def compare(
        self, noises: Mapping[str, Noise], true: Float[Array, "steps columns"], status: Values
    ) -> tuple[Array, Array, Array]:
        """Each observation's log-density, mean and variance. A failed solve gives NaN."""
        answers = []
        for share in self.shares:
            noise = self.noise_throughout(noises, share)
            values = self.values[:, share.columns]
            seen = ~jnp.isnan(values)
            mean = noise.mean(self.by_row(share, delayed(noise.lags, true[:, share.columns])))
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
    ) -> Float[np.ndarray, "replicas times columns"]:
        """Random reports of whole counts. `earlier` has each replica's cohorts before the start."""
        if earlier is None:
            nobody = Recent.empty(true.shape[-1], keeps_waiting=True)
            earlier = jax.tree.map(lambda x: x.repeat(len(true), axis=0), nobody)
        reports = []
        for share in self.shares:
            noise = jax.device_get(self.noise_throughout(noises, share))
            own = true[..., share.columns]
            before = earlier.of_columns(share.columns)
            if noise.keeps_waiting:
                reporting = np.repeat(noise.reporting, self.widths, axis=0)
                by_step = reported_once(rng, before, own, noise.lags, reporting)
                reports.append(self.by_row(share, by_step))
                continue
            cohorts = np.hstack([before.true, own])
            due, pool = (
                self.by_row(share, delayed(chances, cohorts)[:, -len(self.steps) :])
                for chances in (noise.lags, noise.lags > 0)
            )
            reports.append(noise.report(rng, due, pool))
        return np.concatenate(reports, axis=-1)
