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
from jaxtyping import Array, ArrayLike, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model import disease
from jaxgrid.model.events import Birth, Event, Infection, Transition, compartment_names
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.space.base import Space

#: Anything that a parameter may be.
Rate = ArrayLike | list[Any] | Callable[..., Any] | Parameter


def _is_migration(name: str) -> bool:
    return name.partition(".")[0] == "mu"


def _check_event(name: str, event: Event, compartments: Sequence[str]) -> None:
    what = f"transitions[{name!r}]"
    checks.instance(what, event, Event, "a jg.Infection, jg.Transition or jg.Birth")
    checks.instance(f"the rate of {what}", event.rate, str, "a parameter's name or a formula")
    checks.instance(f"the noise of {what}", event.noise, str | None, "a formula for σ")
    ends = [] if isinstance(event, Birth) else [event.source]
    ends += [] if isinstance(event, Transition) and event.target is None else [event.target]
    for compartment in (*ends, *event.causes, *(event.among or ())):
        checks.one_of(f"a compartment of {what}", compartment, compartments)
    if event.source == event.target:
        raise ValueError(f"{what} leads from {event.source!r} to itself; name another target.")


def _formulas(
    events: Mapping[str, Event],
    params: Mapping[str, Rate],
    compartments: Sequence[str],
    define: Mapping[str, str],
) -> Formulas:
    sources: dict[str, str] = {}
    for name, event in events.items():
        sources.setdefault(event.rate, f"The rate of {name!r}")
        if event.noise is not None:
            sources.setdefault(event.noise, f"The noise of {name!r}")
    for name, source in define.items():
        checks.instance(f"define[{name!r}]", source, str, "a formula, as text")
        if not str(name).isidentifier() or name in (*params, *compartments, "mu"):
            raise ValueError(
                f"define: {name!r} must be one word, and not a parameter's or a compartment's name."
            )
    return Formulas.of(dict(sorted(sources.items())), params, compartments, define)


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
        The values that the events' formulas name. Each is a number, an array of the space's
        shape, a function of the coordinates, a `Schedule`, a `Series`, a `Varying` or a `Matrix`.
    mu
        The rate of migration: one for all, or a mapping by compartment (those left out stay put).
    define
        Formulas by name, for other formulas to use.
    infected
        The compartments that count as infected for R0 and extinction, where the events do not
        show it.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = Model(
    ...     jg.Grid((8, 8)),
    ...     compartments=("S", "I"),
    ...     transitions={
    ...         "infection": jg.Infection("S", "I", by="I", rate="beta * season"),
    ...         "death": jg.Transition("I", None, rate="delta"),
    ...     },
    ...     params={"beta": 0.5, "delta": 0.1},
    ...     mu={"S": 1e-3},
    ...     define={"season": "1 + cos(2 * pi * t / 365) / 5"},
    ... )
    >>> float(model.with_params(beta=0.6).params["beta"])
    0.6
    """

    space: Space = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...] = eqx.field(static=True)
    formulas: Formulas = eqx.field(static=True)
    #: As the user named them, if they did.
    named_infected: tuple[str, ...] | None = eqx.field(static=True)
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
        define: Mapping[str, str] | None = None,
        infected: str | Sequence[str] | None = None,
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

        self.named_infected = None if infected is None else compartment_names("infected", infected)
        for name in self.named_infected or ():
            checks.one_of("infected", name, self.compartments)

        params = dict(params)
        mu = params.pop("mu", mu)
        params = self._kernel_params | params
        for name in params:
            if not isinstance(name, str) or not name or _is_migration(name):
                raise ValueError(f"params: {name!r} cannot be a parameter's name; use another.")
        checks.instance("define", define, Mapping | None, "a mapping from names to formulas")
        self.formulas = _formulas(self.transitions, params, self.compartments, define or {})
        used = sorted({*self.formulas.parameters, *self._kernel_params})
        for name in params:
            checks.one_of("a key of params, which a transition must use", name, used)
        self.values = self._checked(params | {"mu": mu})
        self._check_matrices()

    @property
    def _kernel_params(self) -> dict[str, Values]:
        return {k: v for e in self.events if e.contact for k, v in e.contact.params.items()}

    def _laid(self, name: str, event: Event) -> Event:
        _check_event(name, event, self.compartments)
        if isinstance(event, Infection):
            return dataclasses.replace(event, contact=event.contact.laid_on(self.space))
        return event

    def _checked(self, params: Mapping[str, Any]) -> dict[str, Any]:
        params = dict(params)
        if isinstance(params.get("mu"), Mapping):
            for compartment, rate in params.pop("mu").items():
                checks.one_of("a key of mu", compartment, self.compartments)
                params[f"mu.{compartment}"] = rate
        values = {}
        for name, given in params.items():
            values[name] = as_parameter(given).laid_on(name, self.space, self.is_signed(name))
            if _is_migration(name) and as_parameter(values[name]).is_field:
                raise ValueError(
                    f"{name} must be the same at every site; "
                    "for migration that differs from place to place use a jg.Network."
                )
            if name in self._kernel_params and all(name != e.rate for e in self.events):
                checks.positive(f"the kernel's parameter {name}", values[name])
        return values

    def _check_matrices(self) -> None:
        self.formulas.check_matrices([k for k, p in self.parameters.items() if p.is_matrix])

    def is_signed(self, name: str) -> bool:
        """Whether a parameter may be negative: it may, if it occurs only inside formulas."""
        return not (
            name in self.formulas.trees or name in self._kernel_params or _is_migration(name)
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        """`values`, each as the kind of parameter that it is."""
        return {name: as_parameter(value) for name, value in self.values.items()}

    @property
    def define(self) -> Mapping[str, str]:
        """The named formulas."""
        return types.MappingProxyType({name: text for name, text, _ in self.formulas.definitions})

    @property
    def drifts(self) -> bool:
        """Whether any rate changes with time, other than by a `Schedule`'s jumps."""
        return self.formulas.reads_time or any(p.drifts for p in self.parameters.values())

    @property
    def can_break(self) -> list[int]:
        """The events whose rates are formulas, and so may come out negative."""
        return [k for k, e in enumerate(self.events) if not self.formulas.is_parameter(e.rate)]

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
        changed = self.with_values(values)
        changed._check_matrices()
        return changed

    def with_values(self, values: dict[str, Any]) -> "Model":
        """A copy with other `values`, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), values=values)
        return copy

    def extend(
        self,
        compartments: str | Sequence[str] = (),
        transitions: Mapping[str, Event] | None = None,
        *,
        params: Mapping[str, Rate] | None = None,
        define: Mapping[str, str] | None = None,
        infected: str | Sequence[str] | None = None,
    ) -> "Model":
        """A larger copy. A name that exists is replaced, and a parameter left unused is dropped.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> sir = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
        >>> sir.extend(["D"], {"death": jg.Transition("I", "D", "delta")}, params={"delta": 0.01})
        Model(S-I-R-D on WellMixed(), beta=0.5, alpha=0.25, delta=0.01, mu=0)
        """
        added = compartment_names("compartments", compartments)
        for name, given in (("transitions", transitions), ("params", params), ("define", define)):
            checks.instance(name, given, Mapping | None, "a mapping by name")
        if self.infectivity:
            raise ValueError("A model of varying infectivity cannot be extended; use with_params.")
        params, define = dict(params or {}), dict(define or {})
        names = tuple(dict.fromkeys((*self.compartments, *added)))
        events = dict(self.transitions) | dict(transitions or {})
        for name, event in events.items():
            _check_event(name, event, names)
        inherited = {k: v for k, v in self.params.items() if k not in define and k != "mu"}
        define = {k: v for k, v in self.define.items() if k not in params} | define
        kernels = {k: v for e in events.values() if e.contact for k, v in e.contact.params.items()}
        known = {k: v for k, v in (kernels | inherited | params).items() if k != "mu"}
        used = _formulas(events, known, names, define).parameters | set(kernels)
        return Model(
            self.space,
            names,
            events,
            {name: value for name, value in inherited.items() if name in used} | params,
            self.params["mu"],
            define=define,
            infected=self.named_infected if infected is None else infected,
        )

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
        """The compartments that count as infected; none where the model cannot tell."""
        return self.named_infected or disease.infected_compartments(
            self.compartments, self.events, self.formulas
        )

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the events that are new infections."""
        return disease.new_infections(self.transitions, self.infected, self.formulas)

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
        values = ", ".join(f"{name}={value.brief()}" for name, value in self.parameters.items())
        return f"Model({'-'.join(self.compartments)} on {self.space!r}, {values})"
