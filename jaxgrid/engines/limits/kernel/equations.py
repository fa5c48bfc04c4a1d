"""The mean-field equations of a system as trees, with all else that the kernel's solver asks.

They are those of `limits/equation.py`. Time within a leg is its `share`, from 0 to 1.
"""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.engines.limits.equation import (
    CLOCK_RAMP,
    TIME_RAMP,
    blurred,
    broken_rates,
    ramped_formulas,
)
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.differentiation import pushed
from jaxgrid.engines.limits.kernel.lowering import NAMED, Lowering
from jaxgrid.engines.limits.kernel.nodes import Greatest, KernelData
from jaxgrid.engines.limits.paces import paces
from jaxgrid.formula import build
from jaxgrid.formula.bound import hull
from jaxgrid.formula.evaluate import as_a_tree
from jaxgrid.formula.features import Ramped, sudden_changes
from jaxgrid.formula.tree import Call, Expression, Kind, Name, Number, Rewriter, nodes
from jaxgrid.space.base import Space
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import changes_beside_jumps
from jaxgrid.system.inputs import TIME, RateInputs
from jaxgrid.system.loops import Probe
from jaxgrid.system.pace import Jump
from jaxgrid.system.system import System
from jaxgrid.system.table import ChannelTable

#: The arguments of the generated functions: a share of the leg, or the two ends of a span of it.
SHARE = KernelData("&share", 1)
LATER = KernelData("&later", 1)


@dataclasses.dataclass(frozen=True)
class Outline:
    """All that decides a problem's equations. It holds no value, and compares by content."""

    table: ChannelTable
    cells: Space
    compartments: tuple[str, ...]
    #: Each input's name and size, and whether it has a row for each leg.
    shapes: tuple[tuple[str, int, bool], ...]
    #: Whether jumps in time are ramped, which only a derivative needs.
    ramps_time: bool
    #: Whether any parameter may jump from one leg to the next.
    jumps: bool
    system: System = dataclasses.field(compare=False)

    @classmethod
    def of(cls, system: System, inputs: values.Inputs, for_derivative: bool) -> "Outline":
        """For a system whose equations will read these inputs."""
        shapes = tuple((name, x.shape[-1], x.ndim == 2) for name, x in inputs.items())
        ramps_time = for_derivative and system.table.has_jumps and system.drifts
        form = system.table, system.cells, system.compartments
        changing = [x for name, x in system.parameters.items() if inputs[name].ndim == 2]
        jumps = any(parameter.jumps or not parameter.drifts for parameter in changing)
        return cls(*form, shapes, ramps_time, jumps, system.with_values({}))


class Equations:
    """The trees of one outline, in the limit's nodes.

    Attributes
    ----------
    lowering
        Holds the arrays that they read.
    counts
        The leaf of each compartment's row of the state.
    slopes
        The change of each row over a whole leg: the compartments', and then the tallies'.
    progress
        How far each ramp has been crossed.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self._shapes = {name: (size, is_by_leg) for name, size, is_by_leg in outline.shapes}
        self.lowering = Lowering(outline.cells, self._shapes)
        self._begin, self._length, self._t0, _ = map(self.lowering.input, NAMED)
        self._numbers: dict[str, Expression] = {}
        self._number_namer = Rewriter(self._as_a_name)
        channels = [channel.rewritten(self._number_namer) for channel in outline.table.channels]
        self.system = outline.system.with_channels(channels)

        cells = outline.cells.size
        self.counts = {
            name: KernelData(f"y + {row * cells}", cells)
            for row, name in enumerate(outline.compartments)
        }
        # A count a rounding error below zero would start an epidemic of negative individuals.
        self._sharp = self._rate_inputs(SHARE)._replace(
            counts={name: build.where(row < 0, 0, row) for name, row in self.counts.items()}
        )
        ramps = self._ramps()
        formulas = ramped_formulas(self.system, outline.ramps_time)
        self._smoothed = self._sharp.with_parts({k: ramps.value(x) for k, x in formulas.items()})
        self.progress = [self.lowering(progress) for progress in ramps.progress]
        self.slopes = [self.lowering(self._length * slope) for slope in self._slopes()]

    # What the names in the system's trees read.

    def _as_a_name(self, node: Expression) -> Expression | None:
        """For `Rewriter`: a name for each number, so that other numbers give the same source."""
        if isinstance(node, Call) and node.operation == "**":
            base, exponent = node.operands
            if isinstance(exponent, Number) and exponent.value.is_integer():
                return Call("**", (self._number_namer(base), exponent))
        if not isinstance(node, Number):
            return None
        name = internal(f"number {len(self._numbers)}")
        self._numbers[name] = self.lowering.constant(node.value)
        return build.parameter(name)

    def _time(self, share: Expression) -> Expression:
        """Counted from `t0`."""
        return self._begin + share * self._length

    @functools.cached_property
    def _inside(self) -> Expression:
        """1 in the cells of the domain, and 0 outside its mask."""
        inside = self.outline.cells.inside
        return build.ONE if inside.all() else self.lowering.constant(inside)

    def _rate_inputs(self, share: Expression, later: Expression | None = None) -> RateInputs:
        """With the rates at a share of the leg, or with their ranges up to a later share."""
        read = self.lowering.input

        def moving(first: Expression, change: Expression, is_bounded: bool) -> Values:
            if later is None:
                return first + share * change
            ends = [share, later]
            if is_bounded:
                ends = [build.minimum(build.maximum(end, 0), 1) for end in ends]
            return hull(build, *(first + end * change for end in ends))

        rates: dict[str, Values] = dict(self._numbers)
        for name in self._shapes:
            rates[name] = read(name)
            if values.at_the_end(name) in self._shapes:
                rates[name] = moving(read(name), read(values.at_the_end(name)) - read(name), True)
        rates[TIME] = moving(self._t0 + self._begin, self._length, False)
        return RateInputs({}, rates, read(values.PER_SITE), self._inside, plain=as_a_tree)

    def _ramps(self) -> Ramped:
        """What evaluates a formula with each of its jumps turned into a short ramp."""
        around = self._sharp
        if self.outline.ramps_time:
            half = build.maximum(TIME_RAMP * self._time(SHARE), CLOCK_RAMP * abs(self._t0))
            reach = build.where(self._length > 0, half / self._length, 0)
            around = self._rate_inputs(SHARE - reach, SHARE + reach)

        def blur(name: Name) -> Values:
            if name.kind is Kind.COUNT:
                return blurred(self._sharp.counts[name.name])
            return around.lookup(name)

        return Ramped(self._sharp.scope, blur, for_derivative=True)

    # The equations.

    def _migration(self, channel: Channel) -> Expression:
        """Arrivals less departures, for one compartment."""
        hops = self.system.space.hops.tocoo()
        entries = np.arange(hops.nnz)
        going = channel.valid_rate(self._sharp) * self.counts[str(channel.source)]
        rates, exits = self._links
        terms = hops.col, hops.row, entries
        return self.lowering.between_sites("arrivals", terms, rates, going) - exits * going

    @functools.cached_property
    def _links(self) -> tuple[Expression, Expression]:
        """The rate along each link when μ = 1, and their sum out of each cell."""
        hops = self.system.space.hops.tocoo()
        rates: Expression = self.lowering.constant(hops.data)
        open_shares = self.system.table.open_shares
        if open_shares is None:
            return rates, self.lowering.constant(self.system.cells.exit_rates)
        rates = rates * self.lowering.input(open_shares)
        terms = hops.row, hops.col, np.arange(hops.nnz)
        return rates, self.lowering.between_sites("departures", terms, rates, build.ONE)

    def _slopes(self) -> list[Expression]:
        """The change of each row in unit time."""
        system = self.system
        flows: dict[str | None, list[Expression]] = {name: [] for name in (*self.counts, None)}
        tallies = []
        for event in system.events:
            if event.travel:
                tallies.append(build.asarray(event.arrivals(self._smoothed)))
                continue
            at_risk = event.at_risk(self._smoothed)
            if event.source is not None:
                at_risk = at_risk - self.lowering.input(values.FLOOR)
                at_risk = build.where(at_risk < 0, 0, at_risk)
            rate = build.asarray(event.hazard(self._smoothed) * at_risk)
            tallies.append(rate)
            flows[event.source].append(-rate)
            flows[event.target].append(rate)
        others = {name: x(self._smoothed) for name, x in changes_beside_jumps(system).items()}
        tallies += [build.asarray(others.pop(name)) for name in system.flow_tallies]
        for name, change in others.items():
            flows[name].append(change)
        for channel in system.ageings.values():
            assert channel.along is not None
            leaving = channel.propensity(self._sharp)
            flows[channel.source].append(self.lowering.onward(channel.along, leaving) - leaving)
        for compartment, channel in system.hops.items():
            flows[compartment].append(self._migration(channel))
        return [*(build.added(flows[name]) for name in self.counts), *tallies]

    # What sets the steps.

    def _greatest(self, trees: Iterable[Values]) -> Expression:
        """The greatest of zero and of some values in any cell."""
        return Greatest((functools.reduce(build.maximum, [build.ZERO, *trees]),))

    def paces(self) -> list[Expression]:
        """The fastest growth, the fastest fading within a cell, and the fastest rate of leaving."""

        def answer(event: Channel, jump: Jump) -> Expression:
            rate = self.lowering(event.valid_rate(self._smoothed))
            nudges = {id(self.counts[name]): build.asarray(step) for name, step in jump.items()}
            (slope,) = pushed([rate], nudges)
            return (event.exposure * event.at_risk)(self._sharp) * slope

        found = paces(self.system, Probe(self._sharp.value, answer, self._greatest))
        hops = [hop.valid_rate(self._sharp) * self._links[1] for hop in self.system.hops.values()]
        return [self.lowering(pace) for pace in (*found, self._greatest(hops))]

    def sudden(self) -> list[Expression]:
        """Tests of where a rate may jump or turn between `SHARE` and `LATER`."""
        table = self.system.table
        scope = self._rate_inputs(SHARE, LATER).scope
        tests = []
        for key, tree in table.drivers.items():
            is_by_cell = key not in table.drivers_of_contacts
            tests += sudden_changes(tree, scope if is_by_cell else scope._replace(inside=build.ONE))
        lowered = [self.lowering(test) for test in tests if isinstance(test, Expression)]
        return [test for test in lowered if any(node is LATER for node in nodes(test))]

    def broken(self) -> dict[int, Expression]:
        """By the index of each event with a formula, the test that it gives no rate."""
        tests = broken_rates(self.system, self._sharp)
        return {index: self.lowering(test) for index, test in tests.items()}
