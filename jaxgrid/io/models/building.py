"""A model and its start, from the tables of a model file."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference import noise
from jaxgrid.io.models import roles
from jaxgrid.io.models.spaces import space_of
from jaxgrid.io.models.values import KINDS, Context, checked
from jaxgrid.model.commuting import Commuting
from jaxgrid.model.contact import Contact, Kernel, KernelContact, LocalContact, SharedContact
from jaxgrid.model.events import Birth, Event, Infection, Transition
from jaxgrid.model.groups import Axis, Groups
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import as_field, widened
from jaxgrid.model.starts import Counts, Densities, Draws, Start
from jaxgrid.model.transfers import Transfer
from jaxgrid.samplers.methods import Euler, Exact, Method, TauLeap

#: The top-level keys that say what the model is, and those that a scenario may change.
CHANGES = ("compartments", "transitions", "transfers", "params", "define", "infected")
MODEL = (
    *CHANGES,
    "space",
    "groups",
    "start",
    "densities",
    "draws",
    "latent",
    "per_site",
    "draw",
    "decimal",
)
NOISES: dict[str, Any] = {"poisson": noise.Poisson, "negative-binomial": noise.NegativeBinomial}
NOISES |= {
    "binomial": noise.Binomial,
    "rounded-normal": noise.RoundedNormal,
    "gaussian": noise.Gaussian,
}
METHODS: dict[str, Any] = {"leap": TauLeap, "exact": Exact, "euler": Euler}


def _table(tables: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    checks.instance(f"[{name}]", tables.get(name, {}), Mapping, "a table of keys and values")
    return tables.get(name, {})


def _contact(given: Any, what: str, context: Context) -> Contact:
    keys = (
        "gamma",
        "kernel",
        "shared",
        "reach",
        "params",
        "commuting",
        "flows",
        "population",
        "away",
    )
    given = checked(given, what, (), keys)
    if "flows" in given:
        checked(given, what, ("flows", "population"), ["away"])
        assert context.space is not None
        space, people = context.space.base, context.value(given["population"], what)
        people = np.broadcast_to(as_field(f"{what}.population", people, space), space.shape)
        return Commuting.from_flows(
            roles.links(context.table(given["flows"], what), space.names, counted=True),
            dict(zip(space.names, people)) if space.names else people,
            given.get("away", 1 / 3),
        )
    if "commuting" in given:
        return Commuting(context.value(checked(given, what, ["commuting"])["commuting"], what))
    kind = next((key for key in ("kernel", "shared") if key in given), None)
    if kind is None:
        return LocalContact(**checked(given, what, (), ["gamma"]))
    checked(given, what, [kind], ("reach", "params", *["gamma"] * (kind == "kernel")))
    if isinstance(given[kind], str):
        kernel = Kernel(given[kind], reach=given.get("reach"), **given.get("params", {}))
    else:
        kernel = context.value(given[kind], what)
    return (
        KernelContact(kernel, given.get("gamma", 1.0))
        if kind == "kernel"
        else SharedContact(kernel)
    )


def _event(name: str, given: Any, context: Context) -> Event:
    what = f"transitions.{name}"
    given = checked(given, what, ["rate"], ("from", "to", "by", "among", "contact", "per", "noise"))
    rate, sigma = given["rate"], given.get("noise")
    if "from" not in given:
        checked(
            given,
            f"{what}, which has no 'from' and so is a birth",
            ("to", "rate"),
            ("per", "noise"),
        )
        return Birth(given["to"], rate, given.get("per", ()), sigma)
    if "by" not in given:
        checked(given, f"{what}, which has no 'by'", ("from", "rate"), ("to", "noise"))
        return Transition(given["from"], given.get("to"), rate, sigma)
    checked(given, what, ("from", "to", "by", "rate"), ("among", "contact", "noise"))
    contact = _contact(given.get("contact", {}), f"{what}.contact", context)
    return Infection(
        given["from"], given["to"], given["by"], rate, contact, given.get("among"), sigma
    )


def times_of(given: Any, what: str, first: float = 0.0) -> Any:
    """A list, or a table { from, to, every }, whose end is included."""
    if not isinstance(given, Mapping):
        return given
    span = {"from": first, "every": 1} | checked(given, what, ["to"], ("from", "every"))
    begin, end = (float(checks.finite(f"{what}.{key}", span[key])) for key in ("from", "to"))
    count = (end - begin) / checks.positive(f"{what}.every", span["every"]) + 1e-9
    if not 0 <= count < 2**22:
        raise ValueError(f"{what} must hold from 1 to {2**22:,} times, not {count + 1:,.0f}.")
    return begin + span["every"] * np.arange(int(count) + 1)


def _transfer(name: str, given: Any) -> Transfer:
    given = checked(
        given, f"transfers.{name}", ["at"], ("from", "to", "share", "count", "supply", "along")
    )
    ends = given.pop("from", None), given.pop("to", None)
    return Transfer(*ends, **given | {"at": times_of(given["at"], f"transfers.{name}.at")})


def _flattened(params: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads age.contacts without quotes as a table inside a table."""
    found: dict[str, Any] = {}
    for name, value in params.items():
        is_path = isinstance(value, Mapping) and value and set(value) <= {"contacts", "ageing"}
        found |= _flattened(value, f"{name}.") if is_path else {prefix + name: value}
    return found


def changes_of(tables: Mapping[str, Any], context: Context) -> dict[str, Any]:
    """The arguments of `Model.extend`."""
    params = {}
    for name, given in _flattened(_table(tables, "params")).items():
        if name == "mu" and isinstance(given, Mapping) and not set(given) & set(KINDS):
            params[name] = {key: context.value(x, f"params.mu.{key}") for key, x in given.items()}
        else:
            params[name] = context.value(given, f"params.{name}")
    define = {k: x if isinstance(x, str) else repr(x) for k, x in _table(tables, "define").items()}
    return {
        "compartments": tables.get("compartments", ()),
        "transitions": {k: _event(k, x, context) for k, x in _table(tables, "transitions").items()},
        "transfers": {k: _transfer(k, x) for k, x in _table(tables, "transfers").items()},
        "params": params,
        "define": define,
        "infected": tables.get("infected"),
    }


def model_of(tables: Mapping[str, Any], context: Context) -> Model:
    if "compartments" not in tables:
        raise ValueError(
            'The file needs compartments = ["S", "I", "R"] or the like, before any [table].'
        )
    space = context.space = space_of(tables.get("space", {}), context)
    arguments, axes = changes_of(tables, context), []
    for name, given in _table(tables, "groups").items():
        given = checked(given, f"[groups.{name}]", ["names"], ("contacts", "ageing", "params"))
        contacts, ageing = (
            x
            if x is None or key == "contacts" and isinstance(x, str)
            else context.value(x, f"groups.{name}.{key}")
            for key, x in ((key, given.get(key)) for key in ("contacts", "ageing"))
        )
        own = {
            k: context.value(x, f"groups.{name}.params.{k}")
            for k, x in _table(given, "params").items()
        }
        axis, own = Axis.of(name, given["names"], contacts, ageing, own)
        arguments["params"] = own | arguments["params"]
        axes.append(axis)
    model = Model(space, **arguments, _groups=Groups(tuple(axes)))
    context.space = model.cells
    return model


def start_of(tables: Mapping[str, Any], model: Model, context: Context) -> Start:
    kinds = [kind for kind in ("start", "densities", "draws") if kind in tables]
    if len(kinds) != 1:
        raise ValueError("The file needs one table [start], with the number in each compartment.")
    (kind,), cells, open_ = kinds, model.cells, list[str]()
    given = checked(tables[kind], f"[{kind}]", (), model.compartments)
    if kind == "draws":
        counts, latent = (
            {k: context.value(x, k) for k, x in _table(tables, name).items()}
            for name in ("draws", "latent")
        )
        return Draws(counts, tables.get("per_site"), latent=latent)

    @functools.cache
    def field(name: str) -> np.ndarray:
        if name in open_:
            raise ValueError(f"{kind}.{name} is given in terms of itself.")
        open_.append(name)
        value = as_field(f"{kind}.{name}", within.value(given[name], f"{kind}.{name}"), cells)
        return np.where(cells.inside, widened(value, cells.shape), 0)

    within = context.in_cells({name: functools.partial(field, name) for name in given})
    fields = {name: field(name) for name in given}
    if kind == "densities":
        return Densities(fields, tables.get("per_site", 1.0), tables.get("draw", "multinomial"))
    if not any((values % 1).any() for values in fields.values()):
        return Counts(fields)
    per_site = sum(values.sum() for values in fields.values()) / model.space.inside.sum()
    return Densities(
        {name: values / per_site for name, values in fields.items()}, per_site, "round"
    )


def noise_of(given: Any, context: Context) -> Any:
    """One noise, or with no key `kind` a table of them by key."""
    given = {"kind": given} if isinstance(given, str) else given
    checks.instance("observed.noise", given, Mapping, 'a table such as { kind = "poisson" }')
    if (
        "kind" not in given
        and given
        and all(isinstance(x, Mapping) and "kind" in x for x in given.values())
    ):
        return {key: noise_of(each, context) for key, each in given.items()}
    checks.one_of("observed.noise.kind", given.get("kind", "poisson"), NOISES)
    kind = NOISES[given.get("kind", "poisson")]
    values = checked(given, "observed.noise", (), ("kind", "delay", *kind.names))
    return kind(
        **{k: context.value(x, f"observed.noise.{k}") for k, x in values.items() if k != "kind"}
    )


def method_of(given: Mapping[str, Any]) -> Method:
    """From the keys method, dt, capacity and backend of a table."""
    name = given.get("method", "leap")
    checks.one_of("method", name, METHODS)
    options = {
        key: given[key] for key in ("dt", "capacity", "backend") if given.get(key) is not None
    }
    own = ("capacity", "backend") if name == "exact" else ("dt",)
    for key in options.keys() - own:
        raise ValueError(f"The method {name!r} takes no {key}.")
    if name == "euler" and not options:
        raise ValueError("The method 'euler' needs dt, its step.")
    return METHODS[name](**options)
