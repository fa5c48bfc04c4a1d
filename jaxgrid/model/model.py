"""The model: one description that feeds every engine."""

import dataclasses
import functools
import operator
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.model.events import Birth, Event, Infection, Transition
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.rates import Rate, Schedule, Varying, as_rate, is_field
from jaxgrid.space.base import Space


class Model(eqx.Module):
    """A stochastic epidemic in space.

    The parameters are the model's only array leaves, so new values compile nothing, and
    `jax.grad` and `jax.vmap` pass through.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    compartments
        The names of the states that an individual can be in.
    transitions
        `Infection`, `Transition` and `Birth` events by name.
    params
        The rates that the transitions name. Each is a number, an array of the space's shape, a
        function of the coordinates, a `Schedule` or a `Varying`.
    mu
        The rate of migration: one for all, or a mapping by compartment (those left out stay put).

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = Model(
    ...     jg.Grid((8, 8)),
    ...     compartments=("S", "I"),
    ...     transitions={
    ...         "infection": jg.Infection("S", "I", by="I", rate="beta"),
    ...         "death": jg.Transition("I", None, rate="delta"),
    ...     },
    ...     params={"beta": 0.5, "delta": 0.1},
    ...     mu={"S": 1e-3},
    ... )
    >>> float(model.with_params(beta=0.6).params["beta"])
    0.6
    """

    space: Space = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...] = eqx.field(static=True)
    #: The laws of those infected later and of those infected at the start, in model D.
    infectivity: tuple[Infectivity, Infectivity] | None = eqx.field(static=True)
    #: Every parameter by name. Migration is "mu", or "mu.S" and so on.
    values: dict[str, Any]

    def __init__(
        self,
        space: Space,
        compartments: Sequence[str],
        transitions: Mapping[str, Event],
        params: Mapping[str, Rate],
        mu: Rate | Mapping[str, Rate] = 0.0,
        *,
        _infectivity: tuple[Infectivity, Infectivity] | None = None,
    ) -> None:
        checks.instance("space", space, Space, "a space such as jg.Grid((32, 32))")
        checks.instance("compartments", compartments, Sequence, "a list of names")
        checks.instance("transitions", transitions, Mapping, "a mapping from names to events")
        checks.instance("params", params, Mapping, "a mapping from names to rates")
        self.space, self.infectivity = space, _infectivity
        self.compartments, self.event_names = tuple(compartments), tuple(transitions)
        keys = self.compartments + self.event_names
        if not compartments or not all(isinstance(key, str) and key for key in keys):
            raise ValueError(f"compartments and transitions must be named by text, not {keys}.")
        if len(set(keys)) < len(keys):
            raise ValueError(f"compartments and transitions must all have distinct names: {keys}.")
        self.events = tuple(self._laid(name, event) for name, event in transitions.items())

        params = dict(params)
        mu = params.pop("mu", mu)
        own = {k: v for e in self.events if e.contact for k, v in e.contact.params.items()}
        params = own | params
        for name, event in zip(self.event_names, self.events):
            checks.one_of(f"the rate of {name!r}, a key of params", event.rate, params)
        used = [event.rate for event in self.events] + list(own)
        for name in params:
            checks.one_of("a key of params, which a transition must use", name, used)
            if name.partition(".")[0] == "mu":
                raise ValueError(f"params: the name {name!r} is kept for migration; use another.")
        self.values = self._checked(params | {"mu": mu})

    def _laid(self, name: str, event: Event) -> Event:
        what = f"transitions[{name!r}]"
        checks.instance(what, event, Event, "a jg.Infection, jg.Transition or jg.Birth")
        checks.instance(f"the rate of {what}", event.rate, str, "the name of an entry of params")
        ends = [] if isinstance(event, Birth) else [event.source]
        ends += [] if isinstance(event, Transition) and event.target is None else [event.target]
        for compartment in (*ends, *event.causes):
            checks.one_of(f"a compartment of {what}", compartment, self.compartments)
        if event.source == event.target:
            raise ValueError(f"{what} leads from {event.source!r} to itself; name another target.")
        if isinstance(event, Infection):
            return dataclasses.replace(event, contact=event.contact.laid_on(self.space))
        return event

    def _checked(self, params: Mapping[str, Any]) -> dict[str, Any]:
        params = dict(params)
        if isinstance(params.get("mu"), Mapping):
            for compartment, rate in params.pop("mu").items():
                checks.one_of("a key of mu", compartment, self.compartments)
                params[f"mu.{compartment}"] = rate
        values = {name: as_rate(name, rate, self.space) for name, rate in params.items()}
        rates = {event.rate for event in self.events}
        for name, value in values.items():
            if name.partition(".")[0] == "mu" and is_field(value):
                raise ValueError(
                    f"{name} must be the same at every site; "
                    "for migration that differs from place to place use a jg.Network."
                )
            if name not in rates and name.partition(".")[0] != "mu":
                checks.positive(f"the kernel's parameter {name}", value)
        return values

    @property
    def transitions(self) -> Mapping[str, Event]:
        """The events by name."""
        return types.MappingProxyType(dict(zip(self.event_names, self.events)))

    @property
    def keys(self) -> tuple[str, ...]:
        """The names in a result: compartments, event counts and, in model D, "infectivity"."""
        return self.compartments + self.event_names + (("infectivity",) if self.infectivity else ())

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name, "mu" among them."""
        params = {k: v for k, v in self.values.items() if not k.startswith("mu.")}
        by_compartment = {
            c: self.values[f"mu.{c}"] for c in self.compartments if f"mu.{c}" in self.values
        }
        return types.MappingProxyType({"mu": by_compartment} | params)

    def with_params(self, **changes: Any) -> "Model":
        """A copy with new values. `**{"mu.I": 0.01}` changes one compartment's migration."""
        by_compartment = [f"mu.{name}" for name in self.compartments]
        for name in changes:
            checks.one_of("a parameter", name, [*self.params, *by_compartment])
        values = dict(self.values)
        if "mu" in changes:
            values = {k: v for k, v in values.items() if k not in ("mu", *by_compartment)}
        values |= self._checked(changes)
        if "mu" in values and any(name in values for name in by_compartment):
            values = dict.fromkeys(by_compartment, values.pop("mu")) | values
        return eqx.tree_at(lambda model: model.values, self, values)

    def mu_name(self, compartment: str) -> str:
        """The parameter that moves a compartment, or "" where it stays put."""
        name = "mu" if "mu" in self.values else f"mu.{compartment}"
        return name if name in self.values and self.space.routes else ""

    @property
    def movers(self) -> dict[str, list[int]]:
        """For each parameter of migration, the indices of the compartments that it moves."""
        groups: dict[str, list[int]] = {}
        for index, compartment in enumerate(self.compartments):
            if name := self.mu_name(compartment):
                groups.setdefault(name, []).append(index)
        return groups

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments on a path from an infection to being infectious."""
        infections = [event for event in self.events if event.contact]
        steps = [(e.source, e.target) for e in self.events if isinstance(e, Transition)]
        caught = {event.target for event in infections}
        catching = {name for event in infections for name in event.causes}
        infectious = set(catching)
        for _ in self.compartments:
            caught |= {target for source, target in steps if source in caught}
            catching |= {source for source, target in steps if target in catching}
        return tuple(c for c in self.compartments if c in infectious or c in caught & catching)

    @property
    def stoichiometry(self) -> Float[np.ndarray, "events compartments"]:
        """The change that one event of each kind makes to each compartment."""
        changes = [
            [(event.target == name) - (event.source == name) for name in self.compartments]
            for event in self.events
        ]
        return np.array(changes, int).reshape(len(self.events), len(self.compartments))

    @property
    def jumps(self) -> Float[np.ndarray, "events keys"]:
        """The same, followed by the change to each count of events."""
        return np.concatenate([self.stoichiometry, np.eye(len(self.events), dtype=int)], axis=1)

    def migrations(self, zs: Sequence[Mapping[str, Any]]) -> list[Callable[..., Array]]:
        """For each z, the mean effect of migration alone, where `z[name]` integrates that μ.

        Each is a function `(counts, adjoint=False)` of arrays with one row for each compartment.
        """
        every = [z[name] for z in zs for name in self.movers]
        ready = jax.vmap(self.space.prepared)(jnp.stack(every)) if every else None

        def migrate(
            k: int, u: Float[Array, "compartments ... sites"], adjoint: bool = False
        ) -> Array:
            rows = list(u)
            for j, indices in enumerate(self.movers.values(), start=k * len(self.movers)):
                prepared = jax.tree.map(operator.itemgetter(j), ready)
                if len(indices) == len(rows):
                    return self.space.flow(every[j], u, adjoint, prepared)
                for index in indices:
                    rows[index] = self.space.flow(every[j], u[index], adjoint, prepared)
            return jnp.stack(rows)

        return [functools.partial(migrate, k) for k in range(len(zs))]

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Schedule | Varying):
                return f"<{type(value).__name__}>"
            known = not checks.is_traced(value) and isinstance(value, np.ndarray | jax.Array)
            return f"{value:g}" if known and value.shape == () else f"<array {np.shape(value)}>"

        values = ", ".join(f"{name}={shown(value)}" for name, value in self.values.items())
        return f"Model({'-'.join(self.compartments)} on {self.space!r}, {values})"
