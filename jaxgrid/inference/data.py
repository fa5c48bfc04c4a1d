"""Observations and their noise, laid on a model: what every kind of fit compares it with."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.observations import Observations, Part
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Place
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.timeline import since
from jaxgrid.space.base import Space

#: One observation model for all keys, or one for each.
Noises = Noise | Mapping[str, Noise]
#: The same as a dict, in which the one for all has this key.
SHARED = ""


def by_key(noise: Noises) -> dict[str, Noise]:
    return dict(noise) if isinstance(noise, Mapping) else {SHARED: noise}


def as_given(noises: Mapping[str, Noise]) -> Noises:
    return noises[SHARED] if SHARED in noises else dict(noises)


def _laid(noise: Noise, spaces: list[Space]) -> Noise:
    values = {}
    for name, space in ((name, space) for name in noise.names for space in spaces):
        values[name] = as_parameter(getattr(noise, name)).laid_on(name, space, False)
        parameter = as_parameter(values[name])
        if any(part.is_latent or part.is_matrix for part in parameter.parts(name).values()):
            raise TypeError(f"{name} must be a number, a field, a By, a Schedule or a Series.")
        if not checks.is_traced(parameter) and name == "reporting" and parameter.extent.high > 1:
            raise ValueError(
                f"reporting is a fraction, so at most 1, not {parameter.extent.high:g}."
            )
        if not checks.is_traced(parameter) and name == "dispersion":
            least = parameter.fittable
            if least is not None and np.sum(least == 0) > np.size(least) * np.mean(~space.inside):
                raise ValueError("dispersion must be above zero everywhere.")
    return noise.replacing(**values)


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

    @classmethod
    def of(
        cls, model: Model, data: Observations, noise: Noises, t0: Any
    ) -> tuple["Data", dict[str, Noise], Values]:
        """Check the arguments that all fits share. Also gives the noise by key, and the times."""
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        checks.instance("data", data, Observations, "a jg.Observations")
        noises = by_key(noise)
        for each in noises.values():
            checks.instance(
                "noise", each, Noise, "a model from jg.noise, such as jg.noise.Poisson()"
            )
        if isinstance(noise, Mapping) and set(noise) != set(data.values):
            raise ValueError(
                f"noise must have the keys of data, {list(data.values)}, not {list(noise)}."
            )
        signed = [key for key in data.values if noises.get(key, noises.get(SHARED)).signed]  # type: ignore[union-attr]
        ts, laid = data.in_parts(model, t0, signed)
        columns = list(laid.values())
        noises = {
            name: _laid(each, [part.space for part in laid if name in (SHARED, part.key)])
            for name, each in noises.items()
        }
        return (
            cls.at(ts, t0, checks.namespace(columns).concatenate(columns, 1), tuple(laid), noises),
            noises,
            ts,
        )

    @classmethod
    def at(
        cls,
        ts: Values,
        t0: Values,
        values: Values,
        parts: tuple[Part, ...],
        noises: Mapping[str, Noise],
    ) -> "Data":
        origin = checks.as_numbers("t0", t0)
        times = since(origin, Instant.of(ts))
        places: dict[str, dict[str, Place]] = {name: {} for name in noises}
        for name, noise in noises.items():
            for field in noise.names:
                for label, part in as_parameter(getattr(noise, field)).parts(field).items():
                    segment, breaks = None, part.breaks(label, origin, times.high[-1])
                    if breaks is not None:
                        xp = checks.namespace(breaks, times)
                        passed = xp.searchsorted(
                            breaks.times.high, times.high * (1 + 2e-7), "right"
                        )
                        segment = xp.asarray(breaks.segments)[passed]
                    places[name][label] = Place(
                        origin, segment, part.prepared(label, origin, times.high[-1])
                    )
        return cls(values, parts, times.high, places)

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
        noise, values = noises[share.name], {}
        for name in noise.names:
            parameter, answers = as_parameter(getattr(noise, name)), {}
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
        return noise.replacing(**values)

    def noise_throughout(self, noises: Mapping[str, Noise], share: Share) -> Noise:
        """The same with a row for each time."""

        def values(k: Array) -> dict[str, Array]:
            noise = self.noise_at(noises, share, k)
            return {name: jnp.atleast_1d(getattr(noise, name)) for name in noise.names}

        return noises[share.name].replacing(**jax.vmap(values)(jnp.arange(len(self.times))))

    def select(self, model: Model, fields: Mapping[str, Values]) -> Values:
        """The true counts that the observations are of, from flat fields."""
        columns = [part.summed(model.cells, fields[part.key]) for part in self.parts]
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
        self, noises: Mapping[str, Noise], true: Float[Array, "times columns"], status: Values
    ) -> tuple[Array, Array, Array]:
        """Each observation's log-density, mean and variance. A failed solve gives NaN."""
        answers = []
        for share in self.shares:
            noise, values = self.noise_throughout(noises, share), self.values[:, share.columns]
            seen, mean = ~jnp.isnan(values), noise.mean(delayed(noise, true[:, share.columns]))
            y = jnp.where(seen, values, 0)
            terms = jnp.where(seen, noise.log_density(y, mean, seen), 0)
            answers.append((terms, mean, jnp.broadcast_to(noise.variance(y, mean, seen), y.shape)))
        terms, mean, variance = (jnp.concatenate(x, axis=1) for x in zip(*answers))
        return terms * jnp.where(status == 0, 1, jnp.nan), mean, variance

    def reported(
        self, noises: Mapping[str, Noise], true: np.ndarray, rng: np.random.Generator
    ) -> Float[np.ndarray, "replicas times columns"]:
        """Random reports of whole counts. Those have earlier rows first, where delays need them."""
        reports, times = [], len(self.times)
        for share in self.shares:
            noise, own = (
                jax.device_get(self.noise_throughout(noises, share)),
                true[..., share.columns],
            )
            due, pool = (delayed(noise, own, pooled)[:, -times:] for pooled in (False, True))
            reports.append(noise.report(rng, due, pool))
        return np.concatenate(reports, axis=-1)


def delayed(noise: Noise, true: Float[Values, "... times columns"], pooled: bool = False) -> Values:
    """What falls due in each interval, or if `pooled` all that may. Nothing precedes the first."""
    if noise.delay is None:
        return true
    xp, lags, times = checks.namespace(noise, true), len(noise.delay), true.shape[-2]
    padded = xp.pad(true, [(0, 0)] * (true.ndim - 2) + [(lags - 1, 0), (0, 0)])
    weights = noise.delay > 0 if pooled else noise.delay
    return sum(weights[k] * padded[..., lags - 1 - k :, :][..., :times, :] for k in range(lags))
