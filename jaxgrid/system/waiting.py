"""Who in a compartment is waiting for a transfer that follows another, such as a second dose.

Those whom the leading transfer moves at one time are a cohort. Engines count a compartment as a
whole, so each cohort's expected size in each cell is kept beside it. Everyone in a cell falls ill,
moves and ages alike, whatever their cohort. So after each piece of the timeline the cohorts are
carried along as the means would be, and then scaled to fit the count that is really there.

That gives every cohort the right mean, and nobody a dose before their own wait is over. It leaves
out the chance variation of how those who left were spread over the cohorts.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import ratio, total
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece
from jaxgrid.system.transfers import waiting_of

Cells = Float[Array, " cells"]
#: A row for each cohort.
Rows = Float[Array, "cohorts cells"]


def _aged(
    problem: Problem, compartment: str, rates: Mapping[str, Array], length: Array, rows: Rows
) -> Rows:
    """Where those of a compartment are expected to be after ageing alone for some time."""
    inputs = RateInputs({}, rates, plain=problem.at_all_sites)
    for channel in problem.system.ageings.values():
        axis = channel.along
        if channel.source != compartment or axis is None:
            continue
        by_group = (-1, axis.length, axis.stride)
        leaving = jnp.reshape(channel.hazard(inputs), by_group)[0, :, 0]
        generator = jnp.diag(leaving[:-1], 1) - jnp.diag(leaving)
        chances = jax.scipy.linalg.expm(length * generator)
        groups_last = jnp.swapaxes(rows.reshape(by_group), 1, 2)
        aged = jnp.matmul(groups_last, chances, precision="highest")
        rows = jnp.swapaxes(aged, 1, 2).reshape(rows.shape)
    return rows


def _carried(problem: Problem, piece: Piece, compartment: str, rows: Rows) -> Rows:
    """Where those of a compartment are expected to be after a piece, by ageing and migration."""
    system = problem.system
    mu = system.mu_name(compartment)
    if mu is None and not system.ageings:
        return rows
    rates = problem.mean_rates(piece, piece.begin, piece.length)
    rows = _aged(problem, compartment, rates, piece.length, rows)
    if mu is not None:
        space = system.cells.opened(problem.open_links(piece))
        hops = jnp.asarray(rates[mu] * piece.length)
        rows = jax.vmap(functools.partial(space.flow, hops))(rows)
    return jnp.where(rows < 0, 0, rows)  # `maximum` would halve the slope of an empty cohort


def _survivors(earlier: Cells, arrivals: Cells, now: Cells) -> Cells:
    """How many of those who are there `now` were there `earlier`, and are not among the arrivals.

    If a share r² of the earlier ones is left, then r of those who came half-way is. Arrivals that
    are spread evenly fare better, by the factor sinh(log r) / log r. So r solves a quadratic.
    """
    factor = jnp.ones_like(now)
    for _ in range(3):
        staying = arrivals * factor
        squared = staying**2 + 4 * earlier * now
        is_positive = squared > 0
        root = jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, squared, 1)), 0)
        r = jnp.minimum(ratio(2 * now, staying + root), 1)
        log_squared = jnp.log(jnp.maximum(r, 0.01)) ** 2
        factor = 1 + log_squared / 6 + log_squared**2 / 120
    return jnp.maximum(now - staying * r, 0)


def after_a_piece(
    problem: Problem,
    piece: Piece,
    latent: Mapping[str, Array],
    before: Mapping[str, Array],
    after: Mapping[str, Array],
    happened: Mapping[str, Array],
) -> dict[str, Array]:
    """The latent values, with each cohort as a piece of the timeline has left it.

    Parameters
    ----------
    before, after
        The counts at the piece's beginning and at its end.
    happened
        How often each event happened in it.
    """
    system = problem.system
    latent = dict(latent)
    for compartment, leaders in system.waiting_rooms.items():
        stages = system.parts_of(compartment)
        earlier = total(before[stage] for stage in stages).astype(float)
        now = total(after[stage] for stage in stages).astype(float)
        cohorts = jnp.concatenate([latent[waiting_of(leader)] for leader in leaders])
        # A start may hold fewer than were thought to be waiting.
        waiting = cohorts.sum(axis=0)
        cohorts *= jnp.where(waiting > earlier, ratio(earlier, waiting), 1)

        carried = _carried(problem, piece, compartment, jnp.vstack([earlier, cohorts]))
        entries = [
            happened[name]
            for name, event in system.transitions.items()
            if event.target == compartment and event.source not in stages
        ]
        if entries:
            now = _survivors(carried[0], total(entries).astype(float), now)
        # An empty cohort is kept as it is, and so keeps its slope in a budget that is zero.
        still_there = jnp.where(carried[0] > 0, ratio(now, carried[0]), 1)
        cohorts = carried[1:] * still_there

        ends = np.cumsum([len(latent[waiting_of(leader)]) for leader in leaders])
        latent |= zip(map(waiting_of, leaders), jnp.split(cohorts, ends[:-1]))
    return latent
