"""What is generated for `headers/instants.h`, which carries out transfers and recorded moves.

A run then needs no driver between its pieces, and so is one launch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgrid.core.clock import Instant
from jaxgrid.engines.kernels.blueprint import Draft, two_floats
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression
from jaxgrid.system.moving import draws_by_stage
from jaxgrid.system.system import System
from jaxgrid.system.transfer_amounts import due_at_the_end, rows_due
from jaxgrid.system.transfers import TransferRow

#: Movers are drawn from at most so many compartments times groups, whose counts are on the stack.
MOST_PLACES = 256
#: Up to so many movers are drawn one by one.
FEW_MOVERS = 8
#: A float holds a whole number in two parts, of which one is a multiple of this.
ROWS_A_BLOCK = 4096


def _is_simple(system: System, transfer: TransferRow) -> bool:
    """Whether what it moves at a site depends on its own formula alone, and stays in its group."""
    remembers = transfer.has_a_supply or transfer.follows or transfer.queue or transfer.cohorts
    if remembers or transfer.shared or transfer.along:
        return False
    return "share" in transfer.formulas or len(system.parts_of(str(transfer.source))) == 1


def _places(system: System) -> int:
    """The most that any table of moves draws from."""
    return max((len(each.among) * system.cells.groups for each in system.movements), default=1)


def are_simple(system: System) -> bool:
    """Whether a system has instants, and a kernel can carry them all out."""
    if not system.has_instants or system.latents or system.tallies_read:
        return False
    if any(part.drifts for part in system.parts.values()) or _places(system) > MOST_PLACES:
        return False
    return all(_is_simple(system, transfer) for transfer in system.moves)


def _by_piece(draft: Draft, values: Array) -> Expression:
    """What reads one of some numbers, at the index `piece`."""
    return draft.inputs.entries(values).at("piece")


def _write_times(draft: Draft, name: str, times: Instant) -> None:
    """A function that gives either of the two floats of a time."""
    parts = two_floats(times).T
    draft.choice(f"Real {name}(int which, int piece)", [_by_piece(draft, x) for x in parts])


def _write_transfers(draft: Draft, due: dict[str, Array]) -> None:
    """A `Transfer` in C++ for each transfer, or for each stage of its source."""
    system = draft.system
    places = draft.leaves.rows
    rows = []
    sources: list[str | None] = []
    draws = []
    amounts = []
    for index, transfer in enumerate(system.moves):
        ((role, formula),) = transfer.amounts
        amounts.append((f"amount[{index}] = {{}};", draft.exactly.value(formula)))
        stages = system.parts_of(transfer.source) if transfer.source else [None]
        draws += draws_by_stage(transfer.name, stages)  # type: ignore[arg-type]
        for stage in stages:
            sources.append(stage)
            target = stage if transfer.target == transfer.source else transfer.target
            changes = [places.get(str(name), -1) for name in (stage, target, transfer.name)]
            rows.append([index, *changes, sources.index(stage), role == "share"])
    draft.declare("Transfer", "TRANSFER", rows)
    draft.family("amounts", "int cell, Real* amount", [amounts], is_switched=False)
    flags = [_by_piece(draft, due[name]) for name in system.transfers]
    draft.choice("Real is_due(int which, int piece)", flags)
    draft.constants |= {
        "TRANSFERS": len(system.moves),
        "TRANSFER_DRAWS": len(rows),
        "FIRST_TRANSFERS_FAULT": len(system.table.changes),
        "TRANSFER_LABELS": draft.labels([("transfer", draw) for draw in draws], 1),
    }


def _write_movements(draft: Draft, spans: list[Int[Array, "pieces 2"]]) -> None:
    """A `Movement` in C++ for each table, with the rows of it that are due after each piece."""
    system = draft.system
    places = draft.leaves.rows
    rows = []
    edges = []
    for movement, span in zip(system.movements, spans):
        table = movement.table
        among = np.array([places[name] for name in movement.among])
        columns = table.sources, table.targets, table.counts, among
        tallies = [places[name] for name in movement.tallies]
        into = places.get(str(movement.into), -1)
        rows.append([*map(draft.inputs.table, columns), len(among), into, *tallies])
        for edge in span.T:
            edges += [_by_piece(draft, part) for part in divmod(edge, ROWS_A_BLOCK)]
    draft.declare("Movement", "MOVEMENT", rows)
    draft.choice("Real edge_of_rows(int which, int piece)", edges or [build.ZERO])
    draft.constants |= {
        "MOVEMENTS": len(rows),
        "MOVEMENT_LABELS": draft.labels([("moves", each.name) for each in system.movements], 2),
        "MOST_PLACES": _places(system),
        "FEW_MOVERS": FEW_MOVERS,
        "ROWS_A_BLOCK": ROWS_A_BLOCK,
    }


def write_instants(draft: Draft, indices: Int[Array, " pieces"], edges: Instant) -> None:
    """For some pieces in a row. `edges` has those of the whole timeline on the kernel's clock."""
    problem = draft.leaves.problem
    timeline = problem.timeline
    pieces = jax.tree.map(jnp.asarray, timeline.pieces).at(indices)
    own_edges = jnp.append(indices, indices[-1] + 1)
    _write_times(draft, "edge_in_steps", Instant(*map(jnp.asarray, edges)).at(own_edges))
    _write_times(draft, "edge_in_time", Instant(*map(jnp.asarray, timeline.edges)).at(own_edges))
    _write_transfers(draft, due_at_the_end(problem, pieces))
    _write_movements(
        draft, [rows_due(problem, pieces, each.name) for each in draft.system.movements]
    )
    draft.constants["CARRIES_OUT_INSTANTS"] = True
