"""Which engine serves which features. An engine refuses all that it has not listed.

An engine is one or more programs: `Exact`, say, has one for counts at sites, one for varying
infectivity and one for individuals on a torus. It serves a model if one of its programs lists
every feature of that model. So a new feature is refused everywhere until it is added here, and
`tests/system/test_pairs.py` then holds it, beside each other feature, to an independent answer.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.formula.sums import SumOverSites
from jaxgrid.formula.tree import Expression, Keyed, Kind, Opaque, in_order, names
from jaxgrid.space.coupling import Pairs, Stencil
from jaxgrid.system.features import Feature, features_of
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.runnable import Runnable, require_a_model
from jaxgrid.system.system import System

#: The most leaves of the exact sampler's tree: sites times groups, or individuals on a torus.
MOST_LEAVES = 2**22
#: The most channels of a kernel, and the most words in one replica's state.
MOST_KERNEL_CHANNELS = 2048
MOST_KERNEL_WORDS = 2**31 - 1
#: The addresses of so many arrays, and of their derivatives, fit a GPU's 4 kB of arguments.
MOST_KERNEL_PARAMETERS = 60
#: The words that a kernel may keep for each cell and channel, and for each cell besides.
KERNEL_WORDS_A_CHANNEL = 7
KERNEL_WORDS_A_CELL = 64

WITHIN_A_SITE = frozenset(
    {
        Feature.MIGRATION,
        Feature.BIRTHS,
        Feature.SCHEDULE,
        Feature.CHANGING_LINKS,
        Feature.LOCAL_FORMULA,
        Feature.AMONG,
        Feature.DENSITY,
        Feature.GROUPS,
        Feature.AGEING,
        Feature.TRANSFERS,
        Feature.SWITCH,
        Feature.WALK,
        Feature.REVERTING_WALK,
        Feature.STAGES,
        Feature.OUTPUTS,
        Feature.TALLIES_READ,
        Feature.SHARED_BUDGET,
        Feature.FOLLOW_UP,
        Feature.CONTACTS_BY_GROUP,
        Feature.BRANCHES,
        Feature.WEIGHTS,
    }
)
BETWEEN_SITES = frozenset(
    {Feature.KERNEL, Feature.SHARED_BY_DISTANCE, Feature.SHARED_OTHERWISE, Feature.COMMUTING}
)
DRIFTING = frozenset({Feature.DRIFT, Feature.DRIFTING_MIGRATION})

ON_SITES = (
    WITHIN_A_SITE
    | BETWEEN_SITES
    | DRIFTING
    | {Feature.REMOTE_FORMULA, Feature.OWN_RULE, Feature.TIME_AWAY}
)
ON_A_MESH = ON_SITES | {Feature.TORUS}
IN_STEPS = ON_A_MESH | {Feature.NOISE}


def with_travel_and_flows(program: frozenset[Feature]) -> tuple[frozenset[Feature], ...]:
    """A program and its kin. A follow-up cannot tell where those went who travel as they wait."""
    with_flows = program | {Feature.CONTINUOUS}
    return with_flows, with_flows - {Feature.FOLLOW_UP} | {Feature.HOP, Feature.MOVES}


BY_CARRIERS = (
    BETWEEN_SITES
    | DRIFTING
    | {Feature.INFECTIVITY, Feature.MIGRATION, Feature.SCHEDULE, Feature.DENSITY}
)
BY_COHORTS = BY_CARRIERS | {Feature.OWN_RULE, Feature.TIME_AWAY, Feature.TORUS}
BY_INDIVIDUALS = frozenset(
    {
        Feature.TORUS,
        Feature.MIGRATION,
        Feature.BIRTHS,
        Feature.SCHEDULE,
        Feature.DRIFT,
        Feature.SHARED_BY_DISTANCE,
        Feature.STAGES,
        Feature.OUTPUTS,
    }
)
#: A sampler of the user's own leaves these out unless it has code for them. All the others are in
#: the channels' hazards, or are carried out by the driver between two pieces.
NEED_A_SAMPLERS_OWN_CODE = frozenset(
    {Feature.MIGRATION, Feature.AGEING, Feature.NOISE, Feature.INFECTIVITY, Feature.DRIFT}
    | {Feature.HOP, Feature.CONTINUOUS}
)


def _in_words(names: Collection[str], conjunction: str) -> str:
    """Such as "a, b or c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


@dataclasses.dataclass(frozen=True, eq=False)
class Engine:
    """A way of running a model, and what it serves."""

    name: str
    #: For each of its programs, the features that it serves in any combination.
    programs: tuple[frozenset[Feature], ...]
    #: How it treats the features that it only approximates.
    manner: Mapping[Feature, str] = dataclasses.field(default_factory=dict)
    #: More to say to those whom it refuses, given their model's features.
    advice: Callable[[Collection[Feature]], str] = lambda features: ""
    #: Says what in a model is too large for it, if anything.
    too_large: Callable[[System], str | None] = lambda system: None

    def serves(self, features: Collection[Feature]) -> bool:
        """Whether one of its programs lists all these features."""
        return any(program.issuperset(features) for program in self.programs)

    def obstacle(self, system: System, features: Collection[Feature]) -> str | None:
        """What keeps it from a model with these features, in words, or None if nothing does."""
        if self.serves(features):
            return self.too_large(system)
        # Leave out every feature that is not to blame.
        blamed = [feature for feature in Feature if feature in features]
        for feature in list(blamed):
            others = [other for other in blamed if other is not feature]
            if not self.serves(others):
                blamed = others
        return " together with ".join(feature.value for feature in blamed)

    def refusal(self, system: System, features: Collection[Feature]) -> str | None:
        """Why it cannot run a model, as a sentence that names the engines which can."""
        obstacle = self.obstacle(system, features)
        if obstacle is None:
            return None
        able = [
            other.name
            for other in ENGINES
            if other is not KERNEL and not other.obstacle(system, features)
        ]
        remedy = f"Use {_in_words(able, 'or')}." if able else "No engine does."
        return f"{self.name} does not serve {obstacle}. {remedy} {self.advice(features)}".strip()

    def require(self, system: System) -> None:
        """Raise `ValueError` unless it serves a model.

        Noise is passed over. Whether σ is zero may be known only once the run has its values, so
        an engine without noise asks about that separately.
        """
        if refusal := self.refusal(system, features_of(system) - {Feature.NOISE}):
            raise ValueError(refusal)


def _too_many_leaves(system: System) -> str | None:
    """Says so if a model has more cells than the exact sampler's tree has leaves."""
    if system.cells.size <= MOST_LEAVES:
        return None
    return f"{system.cells.size:,} sites and groups: it takes at most {MOST_LEAVES:,}"


def _beyond_any_kernel(system: System) -> str | None:
    """A kernel is C++, and so cannot call a function of time that is written in Python."""
    for name, part in system.parts.items():
        if part.drifts and not isinstance(part, Series):
            return f"a {type(part).__name__}, as {name} is; it serves formulas of t"
    table = system.table
    drifting = {name for name, parameter in system.parameters.items() if parameter.drifts}
    if any(names(tree, Kind.PARAMETER) & drifting for tree in table.in_python.values()):
        return "a Kernel whose keyword drifts"

    def is_given_by_jax(node: Expression) -> bool:
        return isinstance(node, Keyed) and node.key in table.in_python

    for node in in_order(table.trees, is_given_by_jax):
        if isinstance(node, Opaque):
            return "a Contact of your own that is written on arrays, and not as a tree"
        if isinstance(node, SumOverSites) and not isinstance(node.pairs, Pairs | Stencil):
            return "a Coupling of your own"
    channels = len(system.table.changes) + len(system.ageings) + len(system.compartments)
    if channels > MOST_KERNEL_CHANNELS:
        return "so many compartments and events"
    words = KERNEL_WORDS_A_CHANNEL * channels + KERNEL_WORDS_A_CELL
    return "so many sites" if system.cells.size * words > MOST_KERNEL_WORDS else None


def _beyond_a_samplers_kernel(system: System) -> str | None:
    """It has its time in float32."""
    if system.table.reads_time and checks.real_type() == np.float64:
        return "formulas of t in float64"
    return _beyond_any_kernel(system)


def _beyond_the_limits_kernel(system: System) -> str | None:
    """It is given each parameter as an array of its own."""
    if len(system.values) > MOST_KERNEL_PARAMETERS:
        return "so many parameters"
    return _beyond_any_kernel(system)


def _advice_on_a_torus(features: Collection[Feature]) -> str:
    """What else to try, for a model on a torus that `Exact` refuses."""
    return "TauLeap and solve run it on the torus's mesh." if Feature.TORUS in features else ""


_MESH = {Feature.TORUS: "on its mesh"}
_HELD = _MESH | dict.fromkeys((Feature.WALK, Feature.REVERTING_WALK), "held at its start")

_STEPPING = with_travel_and_flows(IN_STEPS)

TAU_LEAP = Engine("TauLeap", (*_STEPPING, BY_COHORTS), _MESH | {Feature.INFECTIVITY: "by cohorts"})
EULER = Engine("Euler", _STEPPING, _MESH)
EXACT = Engine(
    "Exact",
    (*with_travel_and_flows(ON_SITES), BY_CARRIERS, BY_INDIVIDUALS),
    advice=_advice_on_a_torus,
    too_large=_too_many_leaves,
)
KERNEL = Engine(
    'backend="kernel"',
    _STEPPING,
    _MESH | {Feature.OWN_RULE: "as a tree"},
    advice=lambda _: "Their default backend chooses XLA for it.",
    too_large=_beyond_a_samplers_kernel,
)
LIMIT_KERNEL = dataclasses.replace(KERNEL, too_large=_beyond_the_limits_kernel)
SOLVE = Engine("solve", (*_STEPPING, BY_COHORTS), _HELD | {Feature.NOISE: "its mean"})
FLUCTUATIONS = Engine(
    "fluctuations",
    (ON_A_MESH - {Feature.FOLLOW_UP},),
    _HELD,
    advice=lambda _: "An ensemble from jg.simulate has variances too.",
)
FILTER = Engine("particle_filter", _STEPPING, _MESH)
ENGINES = (TAU_LEAP, EULER, EXACT, KERNEL, SOLVE, FLUCTUATIONS, FILTER)


def engines(model: Runnable) -> dict[str, str | None]:
    """Which engines can run a model, and why the others cannot.

    Parameters
    ----------
    model
        Any model.

    Returns
    -------
    dict
        For each engine's name, None if it serves the model, and otherwise the reason that it would
        give. `"solve"` also stands for `calibrate`, and `"particle_filter"` for all that is built
        on a filter, such as forecasts.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> by_age = jg.varying_infectivity(jg.WellMixed(), 0.5, jg.Infectivity.constant(4.0))
    >>> engines(by_age)["Exact"] is None
    True
    >>> engines(by_age)["Euler"]
    'Euler does not serve varying infectivity. Use TauLeap, Exact or solve.'
    """
    require_a_model(model)
    system = model.counted_from(model.epoch or 0.0).compile()  # any date will do
    features = features_of(system)
    refusals = {engine.name: engine.refusal(system, features) for engine in ENGINES}
    refusals['backend="warp"'] = refusals[KERNEL.name]  # its other name
    return refusals


def _cell(engine: Engine, feature: Feature) -> str:
    """What the manual's table says of one engine and one feature."""
    if not engine.serves({feature}):
        return "no"
    if engine.serves({Feature.TORUS}) and not engine.serves({feature, Feature.TORUS}):
        return "not on a torus"
    return engine.manner.get(feature, "yes")


def table_of_engines() -> str:
    """The manual's table, in Markdown. Features that all engines treat alike share a row."""
    rows: dict[tuple[str, ...], list[str]] = {}
    for feature in Feature:
        cells = tuple(_cell(engine, feature) for engine in ENGINES)
        rows.setdefault(cells, []).append(feature.value)
    header = ["feature", *(f"`{engine.name}`" for engine in ENGINES)]
    lines = [header, ["---"] * len(header)]
    lines += [["; ".join(features), *cells] for cells, features in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
