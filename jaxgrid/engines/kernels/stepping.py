"""The blueprints of `TauLeap` and `Euler`: their phases, their noise and their migration."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels.blueprint import Blueprint, Draft, Results, Storage
from jaxgrid.engines.reference.leap import migration
from jaxgrid.engines.reference.leap.ageing import SECOND_MOVES
from jaxgrid.engines.reference.leap.reactions import LEAN, Phase, has_a_middle, phases
from jaxgrid.engines.reference.leap.step_size import (
    ForMigration,
    at_the_start,
    event_speed,
    mixing_of,
)
from jaxgrid.engines.reference.leap.stepping import MOST_STEPS
from jaxgrid.formula import build
from jaxgrid.formula.cpp import reads_other_cells
from jaxgrid.formula.tree import Expression, Keyed, Kind, Name, in_order, names
from jaxgrid.space.base import Space
from jaxgrid.system.channels import Channel
from jaxgrid.system.pace import breeding

#: The words that a replica keeps between launches. Its clock takes three.
MEMORY = {
    "CLOCK": 0,
    "STEPS": 3,
    "TURN_OF_ROUTES": 4,
    "HOPS_SO_FAR": 5,
    "MIXING": 6,
    "MIXING_FACTOR": 7,
    # For a launch that pauses within a step.
    "LONGEST_STEP": 8,
    "NEXT_TRAVELLERS": 9,
    "NEXT_SWEEP": 10,
    "NEXT_PIECE": 11,
}
MEMORY_WORDS = len(MEMORY) + 2
#: The files that the leap and `Euler` share.
HEADERS = "flows.h", "departures.h", "steps.h", "migration.h"
# The notes on a larger phase would not be safe on a thread's stack.
MOST_NOTES_ON_THE_STACK = 32
# Following one traveller's hop costs as much as this many draws of a round.
DRAWS_A_HOP = 6.0
# Over many more hops than this, float32 would lose the waits in the time that is left.
LONGEST_WALK = 1024.0


def _by_source(events: Mapping[str, Channel]) -> list[list[str]]:
    """The events that share a multinomial, each in the order in which they are drawn."""
    rivals: dict[object, list[str]] = {}
    for name, event in sorted(events.items()):
        rivals.setdefault(event.source or (name,), []).append(name)
    return list(rivals.values())


def _in_order(events: Mapping[str, Channel]) -> dict[str, Channel]:
    """The events, with those that share a source side by side."""
    return {name: events[name] for names in _by_source(events) for name in names}


def _ways_out(space: Space) -> dict[str, np.ndarray]:
    """Each site's links, the busiest first, with a way back for what its rate lacks."""
    hops = space.hops
    rate = space.exit_rates.max()
    idle = np.flatnonzero(space.exit_rates < rate)
    sources = np.append(np.repeat(np.arange(space.size), np.diff(hops.indptr)), idle)
    weights = np.append(hops.data, rate - space.exit_rates[idle])
    order = np.lexsort((-weights, sources))
    sources = sources[order]
    weights = weights[order]
    firsts = np.searchsorted(sources, np.arange(space.size + 1))

    # Sums of the later ways, by doubling: one running sum over all sites would swamp light ones.
    later = firsts[sources + 1] - np.arange(len(sources)) - 1
    rest = np.where(later > 0, np.roll(weights, -1), 0)
    for shift in 2 ** np.arange(int(later.max()).bit_length()):
        rest = rest + np.where(later > shift, np.roll(rest, -shift), 0)
    return {
        "FIRST_WAY": firsts,
        "WAY_CHANCE": np.where(weights <= rest, weights, -rest) / (weights + rest),
        "WAY_TARGET": np.append(hops.indices, idle)[order],
        "WAY_LINK": np.append(np.arange(hops.nnz), np.full(len(idle), -1))[order],
    }


def _write_migration(draft: Draft) -> None:
    """The tables and the functions that `migration.h` needs."""
    system = draft.system
    leaves = draft.leaves
    movers = list(system.hops)
    on_a_grid = not movers or migration.is_grid(system)
    # Off a grid, all links are one route, whatever routes the space gives XLA.
    routes = [route.rate for route in system.space.routes if movers]
    routes = routes if on_a_grid else [float(system.space.exit_rates.max())]
    tables: dict[str, Values] = dict.fromkeys(
        ("FIRST_WAY", "WAY_CHANCE", "WAY_TARGET", "WAY_LINK", "JUMP_ORIGINS"), np.zeros(0)
    )
    if not on_a_grid:
        tables |= _ways_out(system.space)
    elif movers:
        tables["JUMP_ORIGINS"] = migration.jump_origins(system)
    tables["ROUTE_RATE"] = np.array(routes, float)
    draft.constants |= {name: draft.inputs.table(table) for name, table in tables.items()}
    draft.constants |= {
        "ON_A_GRID": on_a_grid,
        "ROUTES": max(len(routes), 1),
        "WAYS": len(tables["WAY_TARGET"]),
        "HOP_LABELS": draft.labels([("hop", name) for name in movers], 2),
        "MOST_HOPS": migration.MOST_HOPS,
        "FIRST_HOPS": migration.FIRST_HOPS,
        "SHORT_JUMPS": migration.SHORT_JUMPS,
        "LONGEST_ROUND": migration.longest_round(system),
        "DRAWS_A_HOP": DRAWS_A_HOP,
        "LONGEST_WALK": LONGEST_WALK,
    }
    carriers = migration.carriers_of(system)
    draft.declare("Mover", "MOVER", [(leaves.rows[name], name in carriers) for name in movers])

    mobilities = [hop.rate(leaves.present) for hop in system.hops.values()]
    draft.choice("Real mobility(int which, int cell)", mobilities)
    # μ may differ by group, and never by site.
    fastest: Expression = build.ZERO
    for mu in system.movers:
        for group in range(system.cells.groups):
            fastest = build.maximum(fastest, leaves.entries(mu).at(str(group)))
    draft.number("hop_rate", max(routes, default=0.0) * fastest)
    hopping = 3 * bool(movers)
    ageing = 2 * system.cells.groups * bool(system.ageings)
    draft.workspace.append(Storage("Whole", "transit", a_site=max(hopping, ageing)))


def _write_steps(
    draft: Draft,
    drawn: Sequence[Phase],
    remote: Sequence[bool],
    lone: Sequence[bool],
    more: Mapping[str, Channel],
    unit: Array,
) -> None:
    """The tables of the phases' channels and of some `more`, and all that `steps.h` needs.

    For each phase, `remote` says whether it reads other cells and `lone` whether it is one exit.
    """
    system = draft.system
    leaves = draft.leaves
    events = {name: event for phase in drawn for name, event in phase.events.items()} | dict(more)
    rivals = {names[0]: len(names) for phase in drawn for names in _by_source(phase.events)}
    draft.declare_channels(list(events.values()), rivals)
    sizes = [len(phase.events) for phase in drawn]
    firsts = np.cumsum([0, *sizes]).tolist()
    draft.declare(
        "Phase",
        "PHASES",
        [
            (firsts[k], sizes[k], phase.lead, phase.feeds_back, remote[k], lone[k])
            for k, phase in enumerate(drawn)
        ],
    )

    noisy = {name: event.noise for name, event in events.items() if event.noise is not None}
    sigmas = [
        (f"sigma[{k}] = {{}};", leaves.present.value(x)) for k, x in enumerate(noisy.values())
    ]
    draft.family("volatilities", "int cell, Real* sigma", [sigmas], is_switched=False)
    draft.number("unit", leaves.from_jax(unit))

    # A step that is resumed draws its noise again, and by then the counts have changed.
    noise_reads_counts = any(names(noise, Kind.COUNT) for noise in noisy.values())
    largest_phase = max([1, *sizes])
    keeps_notes = any(remote) or largest_phase > MOST_NOTES_ON_THE_STACK
    draft.constants |= {
        "PHASES_IN_ALL": len(drawn),
        "LARGEST_PHASE": largest_phase,
        "KEEPS_NOTES": keeps_notes,
        "MOST_RIVALS": max(rivals.values(), default=1),
        "HAS_BIRTHS": any(event.source is None for event in events.values()),
        "AGEINGS": len(system.ageings),
        "FIRST_AGEING": firsts[-1],
        "NOISES": len(noisy),
        "EVENT_LABELS": draft.labels([("event", name) for name in events], 4),
        "NOISE_LABELS": draft.labels([("noise", events[name].label) for name in noisy], 4),
        "TRAVEL_LABELS": draft.labels([("travel", x.name) for x in system.table.travels], 8),
        "MOST_STEPS": MOST_STEPS,
        "CAN_RESUME_A_STEP": not noise_reads_counts,
    }
    draft.workspace += [
        Storage(
            "Notes", "notes", a_site=system.cells.groups * keeps_notes, words=5 * largest_phase
        ),
        Storage("Real", "noise", a_site=len(noisy) * system.cells.groups),
    ]
    _write_migration(draft)


def follow_the_outbreak(draft: Draft, lively: Sequence[str]) -> None:
    """Confine a kernel's steps to the sites that some `lively` compartments keep awake."""
    sites = draft.system.space.size
    is_lively = build.count_in(lively)(draft.leaves.present) > 0
    draft.choice("Mask is_lively(int cell)", [is_lively])
    draft.constants["FOLLOWS_AN_OUTBREAK"] = True
    words = math.ceil(sites / 32) + math.ceil(sites / 32**2)
    for name in ("awake", "changed", "ever_changed"):
        draft.workspace.append(Storage("SiteSet", name, fixed=1, words=words))
    draft.workspace.append(Storage("Whole", "first_totals", fixed=len(draft.system.keys)))


def _noted(field: str, values: Sequence[Values]) -> Results:
    """Statements that store each value in a field of a cell's `Notes`."""
    return [(f"notes.{field}[{k}] = {{}};", build.asarray(x)) for k, x in enumerate(values)]


def _first_stage(draft: Draft, phase: Phase) -> Results:
    """Each event's hazard and, if the phase feeds back, the rate at which it breeds itself."""
    rate_inputs = draft.leaves.present
    events = phase.events.values()
    results = [*_noted("hazard", [x.hazard(rate_inputs) for x in events]), *draft.pulls(events)]
    if not phase.feeds_back:
        return results
    return [*results, *_noted("growth", [breeding(draft.system, e)(rate_inputs) for e in events])]


def _second_stage(draft: Draft, phase: Phase) -> Results:
    """Each event's hazard after the first stage, or that of its arrivals alone."""
    if not phase.feeds_back:
        return []
    rate_inputs = draft.leaves.present
    events = list(phase.events.values())

    def arrivals_of(name: str) -> Expression:
        if phase.events[name].travel:
            journey = draft.system.table.travels.index(phase.events[name])
            return draft.leaves.at_a_cell(f"to_real(arrivals({journey}, cell))")
        k = list(phase.events).index(name)
        drawn = draft.leaves.at_a_cell(f"to_real(notes.drawn[{k}])")
        # A pass over all cells finds each cell's notes in the workspace.
        return dataclasses.replace(drawn, in_a_pass=f"to_real(space.notes[cell].drawn[{k}])")

    def arrivals_in(compartments: Sequence[str]) -> dict[str, Expression]:
        ways = phase.ways_into(compartments)
        return {name: build.added(map(arrivals_of, events)) for name, events in ways.items()}

    def hazard_of_the_next_generation(event: Channel) -> Values:
        bred = arrivals_in(event.causes)
        return event.hazard(event.as_if_caused_by(rate_inputs, bred)) if bred else 0

    def share_of_newcomers(event: Channel) -> Values:
        arrived = arrivals_in([str(event.source)]).values()
        return build.ratio(build.added(arrived), event.at_risk(rate_inputs)) if arrived else 0

    if phase.lead == 1:
        return _noted("hazard", list(map(hazard_of_the_next_generation, events)))
    hazards = _noted("hazard", [event.hazard(rate_inputs) for event in events])
    newcomers = _noted("newcomers", list(map(share_of_newcomers, events)))
    return [*hazards, *newcomers, *draft.pulls(events)]


def _lone_rate(draft: Draft, phase: Phase) -> Expression | None:
    """The rate of a phase that is one exit, and reads no count and no other cell. Else None."""
    event, *others = phase.events.values()
    if others or event.causes or event.counts_in_rate or phase.feeds_back or event.source is None:
        return None
    rate = build.asarray(event.hazard(draft.leaves.present))
    return None if reads_other_cells(rate) else rate


def _is_busy(draft: Draft, phase: Phase) -> Expression:
    """Whether anyone at a cell is exposed to a phase whose rates read that cell alone."""
    exposed = []
    for event in phase.events.values():
        is_exposed = event.at_risk > 0
        if event.causes and event.is_linear_in_causes:
            is_exposed &= build.count_in(event.causes) > 0
        exposed.append(is_exposed)
    return functools.reduce(operator.or_, exposed)(draft.leaves.present)


def _write_speeds(draft: Draft, chooses: bool, shared_speed: Array | None) -> None:
    """The functions from which the leap `chooses` its step; see `step_size.py`."""
    system = draft.system
    leaves = draft.leaves
    problem = leaves.problem
    of_events = event_speed(problem) if chooses else build.ZERO
    known = {key: leaves.from_jax(value) for key, value in at_the_start(problem).items()}
    draft.number("event_speed", of_events(leaves.ranged.with_parts(known)))
    draft.number("shared_speed", 0.0 if shared_speed is None else leaves.from_jax(shared_speed))

    mixing = ForMigration(speed=0.0, factor=1.0)
    if chooses and system.movers:
        expected = leaves.inputs.entries(problem.initial.expected)
        first_counts = {}
        for row, name in enumerate(system.compartments):
            first_counts[name] = expected.at(f"{row} * CELLS + cell_index(cell)")
        inputs = leaves.ranged.with_counts(first_counts)
        mixing = ForMigration(*(tree(inputs) for tree in mixing_of(system)))
    draft.number("mixing_speed", mixing.speed)
    draft.number("mixing_factor", mixing.factor)

    def is_known(node: Expression) -> bool:
        return isinstance(node, Keyed) and node.key in known

    leaves_read = [node for node in in_order([of_events], is_known) if isinstance(node, Name)]
    reads_counts = any(name.kind is Kind.COUNT for name in leaves_read)
    draft.constants |= {
        "CHOOSES": chooses,
        "SPEED_READS_COUNTS": reads_counts,
        "KEEPS_MIXING": not (system.drifts or any(part.jumps for part in system.parts.values())),
        "PACE_IS_STEADY": not (system.drifts or system.table.of_counts),
    }


def leap_blueprint(
    draft: Draft, unit: Array, chooses: bool, shared_speed: Array | None
) -> Blueprint:
    """The arguments are those of `Leap`, for one piece."""
    system = draft.system
    drawn = [phase._replace(events=_in_order(phase.events)) for phase in phases(system)]
    lone_rates = [_lone_rate(draft, phase) for phase in drawn]
    lone = [rate is not None for rate in lone_rates]
    draft.choice(
        "Real lone_rate(int which, int cell)",
        [build.asarray(0.0) if rate is None else rate for rate in lone_rates],
    )
    stages = [
        [] if is_lone else stage(draft, phase)
        for phase, is_lone in zip(drawn, lone)
        for stage in (_first_stage, _second_stage)
    ]
    routines = draft.family("hazards", "int cell, Notes& notes", stages)
    remote = []
    for phase, first, second in zip(drawn, routines[::2], routines[1::2]):
        travels = any(event.travel for event in phase.events.values())
        remote.append(bool(first.sums or second.sums or travels))
    _write_steps(draft, drawn, remote, lone, system.ageings, unit)
    _write_speeds(draft, chooses, shared_speed)

    looks_first = system.cells.size > 1
    busy = [build.asarray(1.0) > 0]
    if looks_first:
        busy = [_is_busy(draft, phase) for phase in drawn]
    draft.choice("Mask is_busy(int which, int cell)", busy)
    ageing = [event.hazard(draft.leaves.present) for event in system.ageings.values()]
    draft.choice("Real ageing_rate(int which, int cell)", ageing)

    draft.constants |= {
        "OUTER_PHASES": len(drawn) - has_a_middle(system, drawn),
        "HAS_LONE_EXITS": any(lone),
        "LEAN_SERIES": LEAN,
        "SECOND_MOVES": SECOND_MOVES,
    }
    return draft.finished([*HEADERS, "leap.h", "instants.h"], MEMORY, MEMORY_WORDS)


def euler_blueprint(draft: Draft, unit: Array, end_of_lines: Numbers) -> Blueprint:
    """A launch takes the steps that begin before `end_of_lines`."""
    system = draft.system
    phase = Phase(_in_order(system.ageings | dict(system.transitions)), feeds_back=False, lead=1.0)
    results = [*_first_stage(draft, phase), *draft.faults()]
    draft.family("hazards", "int cell, Notes& notes", [results])
    _write_steps(draft, [phase], [bool(system.ageings or system.table.travels)], [False], {}, unit)
    draft.number("end_of_lines", draft.leaves.from_jax(end_of_lines))
    return draft.finished([*HEADERS, "euler.h", "instants.h"], MEMORY, MEMORY_WORDS)
