"""The kernel as a sampler. As for any other, the driver does what happens between pieces."""

import functools

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import for_accelerator
from jaxgrid.core.failures import Fault
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece
from jaxgrid.random.bits import derive
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.kernels import source
from jaxgrid.samplers.kernels.launch import launcher
from jaxgrid.samplers.kernels.source import HEADER, Source
from jaxgrid.samplers.state import State


def _two_floats(time: Instant) -> Array:
    high = time.high.astype(jnp.float32)
    return jnp.stack([high, (time.high - high) + time.low])


def values_of(layout: Source, problem: Problem, piece: Piece) -> dict[str, Array]:
    """The numbers that the kernel reads during a piece, each flat."""
    model, edges, rates = problem.model, problem.timeline.edges, problem.rates(piece, piece.begin)
    values: dict[str, Values] = {name: rates[name] for name in layout.parameters}
    values[source.BEGIN], values[source.END] = (
        _two_floats(edges.at(piece.index + k)) for k in (0, 1)
    )
    values[source.PER_SITE] = problem.initial.per_site
    values[source.INSIDE] = 1.0 if model.space.inside.all() else problem.inside
    for k, channel in enumerate(layout.channels):
        if isinstance(channel, str):
            values[source.channel_value(k)] = rates[
                model.mu_name(channel)
            ] * model.cells.exit_rates.astype(float)
        elif channel.along:
            values[source.channel_value(k)] = channel.hazard(
                problem.scene(problem.initial.expected, rates)
            )
    if matrices := model.groups.matrices(rates):
        values[source.MIXING] = functools.reduce(jnp.kron, matrices.values())
    if (opened := problem.open_links(piece)) is not None:
        values[source.OPENED] = opened
    return {name: jnp.ravel(jnp.asarray(x)).astype(jnp.float32) for name, x in values.items()}


class OnKernel(Sampler):
    """Its memory is the kernel's words."""

    def lanes(self, problem: Problem) -> int:
        # A CPU takes them in turn. Several share the cost of a launch, where they are quick.
        size = problem.model.cells.size
        return 256 if size <= 4 else 32 if size <= 256 else 1

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        return self.lanes(problem) if replicas > 8 else 1

    def is_abreast(self, problem: Problem) -> bool:
        return True

    def working_bytes(self, problem: Problem) -> int:
        return 12 * Source(problem.model).words

    def init(self, problem: Problem, state: State) -> State:
        seed = jnp.stack([*derive(state.key, 0, 2**30), *derive(state.key, 1, 2**30)])
        words = jnp.zeros(Source(problem.model).words, jnp.int32).at[HEADER["RENEWS"]].set(1)
        return state._replace(memory=words.at[:4].set(seed.view(jnp.int32)))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        model, layout = problem.model, Source(problem.model)
        keys, values = model.compartments + model.event_names, values_of(layout, problem, piece)
        text = layout.text({name: x.size for name, x in values.items()}, for_accelerator())
        launch = launcher(text, layout.tables()[0], for_accelerator())
        numbers, cells = (
            jnp.concatenate(list(values.values())),
            slice(HEADER["CELLS"], layout.owned),
        )

        named = state.counts | state.tallies
        blocks = jnp.stack([named[key] for key in keys], axis=1).reshape(layout.sites, -1)
        words = state.memory.at[cells].set(jnp.pad(blocks, [(0, 0), (0, 1)]).ravel())
        words = words.at[HEADER["RENEWS"]].max(
            problem.timeline.renews[piece.index].astype(jnp.int32)
        )

        def launched(carry: tuple[Array, State]) -> tuple[Array, State]:
            words, state = launch(carry[0], numbers), carry[1]
            state = state.flagged(words[HEADER["FAILURE"]])
            if state.fault is not None:
                found = words[HEADER["BROKEN"]], words[HEADER["WHEN"]].view(jnp.float32)
                is_first = state.fault.event < 0
                state = state._replace(
                    fault=Fault(*(jnp.where(is_first, a, b) for a, b in zip(found, state.fault)))
                )
            return words, state

        first = (
            words.at[HEADER["RUNNING"]].set(1),
            state._replace(counts={}, tallies={}, memory=None),
        )
        words, ended = lax.while_loop(
            lambda carry: unvmap_any((carry[0][HEADER["RUNNING"]] > 0) & (carry[1].status == 0)),
            launched,
            first,
        )
        rows = dict(
            zip(keys, words[cells].reshape(layout.sites, -1)[:, :-1].reshape(-1, len(keys)).T)
        )
        return ended._replace(
            counts={name: rows[name] for name in model.compartments},
            tallies=state.tallies | {name: rows[name] for name in model.event_names},
            memory=words,
        )
