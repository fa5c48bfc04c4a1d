"""A model and its start, from the tables of a model file."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from jaxgrid.core import checks
from jaxgrid.engines.methods import Euler, Exact, Method, TauLeap
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import Kind, names
from jaxgrid.inference import noise
from jaxgrid.inference.reporting import Waits
from jaxgrid.io.models import column_roles
from jaxgrid.io.models.movement import hop_of, moves_of
from jaxgrid.io.models.spaces import space_of
from jaxgrid.io.models.values import KINDS, Context, checked
from jaxgrid.model.commuting import USUAL_TIME_AWAY, Commuting
from jaxgrid.model.contact import Contact, KernelContact, LocalContact, SharedContact
from jaxgrid.model.events import Birth, Event, Infection, Transition
from jaxgrid.model.groups import Axis, Groups
from jaxgrid.model.kinds import warn_of_multiplied_births
from jaxgrid.model.model import Model
from jaxgrid.model.movements import Moves
from jaxgrid.model.transfers import Transfer
from jaxgrid.system.infectivity import ROLES, Infectivity
from jaxgrid.system.kernel import Kernel
from jaxgrid.system.parameters.base import as_field, widened
from jaxgrid.system.starts import Counts, Densities, Draws, Start

#: The top-level keys that say what the model is, and those that a scenario may change.
CHANGES: tuple[str, ...] = (
    "compartments",
    "transitions",
    "transfers",
    "params",
    "define",
    "continuous",
    "infected",
    "hosts",
    "outputs",
)
CHANGES += ("labels", "units")
MODEL = (
    *CHANGES,
    "space",
    "groups",
    *ROLES,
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
    "survey": noise.Survey,
    "log-normal": noise.LogNormal,
    "beta": noise.Beta,
}
METHODS: dict[str, Any] = {"leap": TauLeap, "exact": Exact, "euler": Euler}


def _table(tables: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """One of the file's tables, or an empty one if it is left out."""
    checks.instance(f"[{name}]", tables.get(name, {}), Mapping, "a table of keys and values")
    return tables.get(name, {})


def _contact(given: object, what: str, context: Context) -> Contact:
    """The contact rule that a transition's `contact` describes."""
    keys = (
        "gamma",
        "normalise",
        "kernel",
        "shared",
        "reach",
        "params",
        "commuting",
        "commuters",
        "flows",
        "population",
        "away",
    )
    given = checked(given, what, (), keys)
    away = given.get("away", USUAL_TIME_AWAY)
    if not isinstance(away, str):
        away = context.value(away, f"{what}.away")
    if "commuters" in given:
        checked(given, what, ("commuters", "away"))
        fractions = context.value(given["commuters"], what)
        return Commuting.from_flows(fractions, np.ones(np.shape(fractions)[0]), away)
    if "flows" in given:
        checked(given, what, ("flows", "population"), ["away"])
        assert context.space is not None
        space = context.space.base
        people = context.value(given["population"], what)
        people = np.broadcast_to(as_field(f"{what}.population", people, space), space.shape)
        return Commuting.from_flows(
            column_roles.links(context.table(given["flows"], what), space.names, counted=True),
            dict(zip(space.names, people)) if space.names else people,
            away,
        )
    if "commuting" in given:
        return Commuting(context.value(checked(given, what, ["commuting"])["commuting"], what))
    kind = next((key for key in ("kernel", "shared") if key in given), None)
    if kind is None:
        return LocalContact(**checked(given, what, (), ["gamma"]))
    checked(
        given,
        what,
        [kind],
        ("reach", "params", *(["gamma", "normalise"] if kind == "kernel" else [])),
    )
    if isinstance(given[kind], str):
        kernel = Kernel(given[kind], reach=given.get("reach"), **given.get("params", {}))
    else:
        kernel = context.value(given[kind], what)
    return (
        KernelContact(kernel, given.get("gamma", 1.0), given.get("normalise", True))
        if kind == "kernel"
        else SharedContact(kernel)
    )


def _event(name: str, given: object, context: Context) -> Event:
    """One of `[transitions]`: a hop, a birth, an infection or a plain transition, by its keys."""
    what = f"transitions.{name}"
    if isinstance(given, Mapping) and "hop" in given:
        return hop_of(given, what, context)
    given = checked(
        given, what, ["rate"], ("from", "to", "by", "among", "contact", "per", "noise", "stages")
    )
    if isinstance(given.get("to"), Mapping):
        given["to"] = {target or None: chance for target, chance in given["to"].items()}
    rate = given["rate"]
    sigma = given.get("noise")
    if "from" not in given:
        checked(
            given,
            f"{what}, which has no 'from' and so is a birth",
            ("to", "rate"),
            ("per", "noise"),
        )
        return Birth(given["to"], rate, given.get("per", ()), sigma)
    if "by" not in given:
        checked(given, f"{what}, which has no 'by'", ("from", "rate"), ("to", "noise", "stages"))
        return Transition(given["from"], given.get("to"), rate, sigma, stages=given.get("stages"))
    checked(given, what, ("from", "to", "by", "rate"), ("among", "contact", "noise"))
    contact = _contact(given.get("contact", {}), f"{what}.contact", context)
    return Infection(
        given["from"], given["to"], given["by"], rate, contact, given.get("among"), sigma
    )


def times_of(given: object, what: str, first: float = 0.0) -> Any:
    """A list, or a table { from, to, every }, whose end is included."""
    if not isinstance(given, Mapping):
        return given
    span = {"from": first, "every": 1} | checked(given, what, ["to"], ("from", "every"))
    begin, end = (float(checks.finite(f"{what}.{key}", span[key])) for key in ("from", "to"))
    count = (end - begin) / checks.positive(f"{what}.every", span["every"]) + 1e-9
    if not 0 <= count < 2**22:
        raise ValueError(f"{what} must hold from 1 to {2**22:,} times, not {count + 1:,.0f}.")
    return begin + span["every"] * np.arange(int(count) + 1)


def _transfer(name: str, given: object, context: Context) -> Transfer | Moves:
    """One of `[transfers]`."""
    what = f"transfers.{name}"
    if isinstance(given, Mapping) and "moves" in given:
        return moves_of(given, what, context)
    keys = "from", "to", "share", "count", "supply", "along", "shared", "priority", "after"
    timing = "follows" if isinstance(given, Mapping) and "follows" in given else "at"
    given = checked(given, what, [timing], keys)
    ends = given.pop("from", None), given.pop("to", None)
    if "at" in given:
        given["at"] = times_of(given["at"], f"{what}.at")
    return Transfer(*ends, **given)


def _flattened(params: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads age.contacts without quotes as a table inside a table."""
    found: dict[str, Any] = {}
    for name, value in params.items():
        is_table = isinstance(value, Mapping) and value
        is_path = is_table and (name in ROLES or set(value) <= {"contacts", "ageing"})
        found |= _flattened(value, f"{name}.") if is_path else {prefix + name: value}
    return found


def _mu(given: object, what: str, context: Context) -> Any:
    """A rate of migration. Text is a formula, unless it reads only the sites' columns."""
    if not isinstance(given, str):
        return context.value(given, what)
    read = names(parse(given), Kind.UNRESOLVED)
    is_a_value = context.columns and read <= context.columns.keys()
    return context.value(given, what) if is_a_value else given


def changes_of(tables: Mapping[str, Any], context: Context) -> dict[str, Any]:
    """The arguments of `Model.extend`."""
    params = {}
    for name, given in _flattened(_table(tables, "params")).items():
        if name == "mu" and isinstance(given, Mapping) and not set(given) & set(KINDS):
            params[name] = {key: _mu(x, f"params.mu.{key}", context) for key, x in given.items()}
        elif name == "mu":
            params[name] = _mu(given, "params.mu", context)
        else:
            params[name] = context.value(given, f"params.{name}")
    define = {}
    for name, given in _table(tables, "define").items():
        define[name] = given if isinstance(given, str) else repr(given)
    return {
        "compartments": tables.get("compartments", ()),
        "transitions": {k: _event(k, x, context) for k, x in _table(tables, "transitions").items()},
        "transfers": {k: _transfer(k, x, context) for k, x in _table(tables, "transfers").items()},
        "params": params,
        "define": define,
        "continuous": dict(_table(tables, "continuous")),
        "infected": tables.get("infected"),
        "hosts": tables.get("hosts"),
        "outputs": dict(_table(tables, "outputs")),
        "labels": dict(_table(tables, "labels")),
        "units": dict(_table(tables, "units")),
    }


def _group_names(given: Any, what: str, context: Context) -> Sequence[Any]:
    """A list, or a table { file, column } that names a column of a file."""
    if not isinstance(given, Mapping):
        checks.instance(what, given, list | tuple, 'a list such as ["child", "adult"]')
        return given
    given = checked(given, what, ["file"], ["column"])
    table = context.table(given["file"], what)
    return column_roles.site_names(table, given.get("column"))


def _law(role: str, given: Any) -> Infectivity:
    """A ready-made law, by the name of its function and that function's arguments."""
    what = f"[{role}]"
    checks.instance(what, given, Mapping, "a table of keys and values")
    checks.one_of(f"{role}.law", given.get("law"), ("constant", "latent", "hump"))
    if given["law"] == "hump":
        given = checked(given, what, ("law", "peak", "end"), ["spread"])
        return Infectivity.hump(given["peak"], given["end"], given.get("spread", 0.0))
    needed = ("law", "delay", "period") if given["law"] == "latent" else ("law", "period")
    checks.instance(f"{role}.fixed", given.get("fixed", False), bool, "true or false")
    given = checked(given, what, needed, ["fixed"] if given.get("fixed") else ("fixed", "shape"))
    shape = np.inf if given.get("fixed") else given.get("shape", 1.0)
    return Infectivity.latent(given.get("delay", 0.0), given["period"], shape)


def _laws(tables: Mapping[str, Any], arguments: Mapping[str, Any]) -> list[Infectivity]:
    """Those of varying infectivity, which only the model of `varying_infectivity` can have."""
    roles = [role for role in ROLES if role in tables]
    if not roles:
        return []
    shape = {name: (e.source, e.target, e.causes) for name, e in arguments["transitions"].items()}
    is_plain = list(arguments["compartments"]) == ["S", "I"] and roles[0] == ROLES[0]
    has_more = any(
        key in tables for key in ("groups", "transfers", "outputs", "infected", "continuous")
    )
    is_plain &= all(event.rate == "beta" for event in arguments["transitions"].values())
    if not is_plain or has_more or shape != {"infection": ("S", "I", ("I",))}:
        raise ValueError(
            'Varying infectivity needs [infectivity], compartments = ["S", "I"] and one '
            'transition, infection = { from = "S", to = "I", by = "I", rate = "beta" }. It takes '
            "no groups, transfers or outputs."
        )
    return [_law(role, tables[role]) for role in roles]


def model_of(tables: Mapping[str, Any], context: Context) -> Model:
    """The model that a file's tables describe."""
    if "compartments" not in tables:
        raise ValueError(
            'The file needs compartments = ["S", "I", "R"] or the like, before any [table].'
        )
    space = context.space = space_of(tables.get("space", {}), context)
    arguments = changes_of(tables, context)
    axes = []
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
        groups = _group_names(given["names"], f"groups.{name}.names", context)
        axis, own = Axis.of(name, groups, contacts, ageing, own)
        arguments["params"] = own | arguments["params"]
        axes.append(axis)
    laws = _laws(tables, arguments)
    model = Model(
        space, **arguments, _groups=Groups(tuple(axes)), _epoch=context.origin, _infectivity=laws
    )
    for axis in axes:
        warn_of_multiplied_births(model, axis)
    context.space = model.cells
    return model


def start_of(tables: Mapping[str, Any], model: Model, context: Context) -> Start:
    """Its start, from `[start]`, `[densities]` or `[draws]`."""
    kinds = [kind for kind in ("start", "densities", "draws") if kind in tables]
    if len(kinds) != 1:
        raise ValueError("The file needs one table [start], with the number in each compartment.")
    (kind,) = kinds
    cells = model.cells
    open_ = list[str]()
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
    people = [values for name, values in fields.items() if name not in model.continuous]
    if not any((values % 1).any() for values in people):
        return Counts(fields)
    per_site = sum(values.sum() for values in people) / model.space.inside.sum()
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
    values = checked(given, "observed.noise", kind.needed, ("kind", *kind.process, *kind.names))
    values.pop("kind", None)
    law = values.pop("delay") if isinstance(values.get("delay"), Mapping) else None
    arguments = {}
    for key, value in values.items():
        what = f"observed.noise.{key}"
        if key in kind.names and isinstance(value, Mapping) and "formula" in value:
            arguments[key] = checked(value, what, ["formula"], ())["formula"]
        else:
            arguments[key] = context.value(value, what)
    if law is not None:
        arguments["delay"] = _delay_of(law, context)
    return kind(**arguments)


def _delay_of(given: Mapping[str, Any], context: Context) -> Any:
    """A gamma law by its mean and standard deviation, or equally likely waits."""
    what = "observed.noise.delay"
    if "waits" in given:
        waits = context.value(checked(given, what, ["waits"], ())["waits"], what)
        return Waits(np.sort(checks.non_negative(what, waits), axis=None))
    if "mean" not in given:
        return context.value(given, what)
    checked(given, what, ("mean", "sd"), ())
    mean, sd = (checks.positive(f"{what}.{key}", given[key]) for key in ("mean", "sd"))
    return scipy.stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def method_of(given: Mapping[str, Any]) -> Method:
    """From the keys method, dt, capacity and backend of a table."""
    name = given.get("method", "leap")
    checks.one_of("method", name, METHODS)
    options = {
        key: given[key] for key in ("dt", "capacity", "backend") if given.get(key) is not None
    }
    own = ("capacity", "backend") if name == "exact" else ("dt", "backend")
    at_fault = sorted(options.keys() - own)
    if at_fault:
        key = at_fault[0]
        raise ValueError(f"The method {name!r} takes no {key}.")
    if name == "euler" and "dt" not in options:
        raise ValueError("The method 'euler' needs dt, its step.")
    return METHODS[name](**options)
