"""One replica, as pure functions: all at once, or from one state to the next."""

import contextlib
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.compiler import opaque
from jaxgrid.core.dates import Times
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.core.failures import Status, described_fault, raise_on, spoiled
from jaxgrid.core.interrupts import interruptibly
from jaxgrid.core.names import is_usable
from jaxgrid.engines.driver import Replica, Sampler, first_state, run
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.methods import Method, TauLeap, prepare, refuse_noise
from jaxgrid.engines.seeding import Seeding
from jaxgrid.engines.state import State, fields_of, overflowed
from jaxgrid.random.bits import threefry
from jaxgrid.run.results.solution import Solution, on_the_clock
from jaxgrid.space.stratified import spread
from jaxgrid.system.history import History
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable, without_dates
from jaxgrid.system.starts import Draws, Start
from jaxgrid.system.system import System

HIDDEN = (
    "A State holds counts, and not the ages of infections or the positions on a Torus, so it "
    "cannot carry this run on. Use jg.sample, or on a Torus TauLeap."
)
NO_DERIVATIVE = (
    "A replica counts whole individuals, so it has no derivative: jax.grad of a sampler would be "
    "zero. Differentiate jg.expectation, an ensemble's mean, or jg.solve, the limit. To hold a "
    "replica fixed, pass jax.lax.stop_gradient(model)."
)


def _key_words(key: Array) -> Array:
    """One JAX key, of any generator, as two words."""
    checks.instance("key", key, jax.Array | np.ndarray, "a JAX key such as jax.random.key(0)")
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if key.shape != (() if typed else (2,)) or not (typed or key.dtype == np.uint32):
        raise TypeError(
            f"key must be one JAX key, not an array of {key.dtype} with shape {key.shape}; "
            "for many replicas use jax.vmap or jg.simulate."
        )
    data = jax.random.key_data(key) if typed else key
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def _on_the_mesh_of(key: Array) -> contextlib.AbstractContextManager[object]:
    """Keys that are split over a mesh's explicit axes need all that they meet to know that mesh."""
    mesh = jax.typeof(key).sharding.mesh if isinstance(key, jax.core.Tracer) else None
    if mesh is None or not mesh.explicit_axes or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


@jax.jit
def _replica(sampler: Sampler, problem: Problem, key: Array, status: Status) -> Replica:
    """One compiled run. `status` has any trouble that was found before it."""
    sampler, problem = opaque(without_derivative((sampler, problem), NO_DERIVATIVE))
    state = first_state(sampler.seeding, problem, (key[0], key[1]))
    replica = run(sampler, problem, state.flagged(status))
    return replica._replace(
        fields={k: spoiled(v, replica.status) for k, v in replica.fields.items()}
    )


@falls_back_on_xla
def sample(
    model: Runnable,
    start: Start,
    ts: Times,
    key: Array,
    *,
    method: Method = TauLeap(),
    until: str | None = None,
    t0: Times = 0.0,
) -> Solution:
    """Simulate one replica. A pure function, for your own `jit` and `vmap`.

    Replica k of `simulate(..., seed=s)` has the key `jax.random.fold_in(jax.random.key(s), k)`.

    Parameters
    ----------
    model, start, ts, method, until, t0
        As in `simulate`.
    key
        One JAX key.

    Returns
    -------
    Solution
        The replica. Inside `jit`, trouble is in its `.status`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> run = sample(model, jg.Counts({"S": 99, "I": 1}), [0, 10, 20], jax.random.key(0))
    >>> run.fields["I"].shape
    (3, 4, 4)
    >>> (run.totals["S"] + run.totals["I"] + run.totals["R"]).tolist()
    [1600, 1600, 1600]
    """
    model, ts, t0 = without_dates(model, start, ts, t0)
    sampler, problem, ts = prepare(method, model, start, ts, t0, until=until)
    system = model.compile()
    warn_of_idle_links(system)
    status = refuse_noise(method, problem)
    size = 8 * len(ts) * len(system.state_keys) * system.cells.size
    size += sampler.working_bytes(problem)
    checks.fits_in_memory("One replica's fields", size, "Ask for fewer times.")
    with _on_the_mesh_of(key):
        replica = interruptibly(_replica, sampler, problem, _key_words(key), status)
        extras = replica.individuals | {"stopped_at": on_the_clock(problem.t0, replica.stopped_at)}
        return Solution.of(
            system, ts, replica.fields, replica.status, replica.fault, problem.t0, **extras
        )


@jax.jit
def _first_state(seeding: Seeding, problem: Problem, key: Array) -> State:
    """One replica's start, compiled."""
    return first_state(
        seeding, opaque(without_derivative(problem, NO_DERIVATIVE)), (key[0], key[1])
    )


def _shaped(system: System, latent: Mapping[str, Array]) -> dict[str, Array]:
    """Each latent value as one number, or in the shape of the counts."""
    space = system.cells
    sizes = system.latent_sizes
    return {
        name: spread(jnp.ravel(latent[name]), space.size).reshape(space.shape)
        if shape
        else jnp.ravel(latent[name])[0]
        for name, shape in sizes.items()
    }


def init(model: Runnable, start: Start, key: Array, *, t0: Times = 0.0) -> State:
    """One replica's `State` at `t0`, for `advance`. A pure function, as `sample` is.

    Parameters
    ----------
    model
        What to run.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    key
        A JAX random key, which decides the whole replica.
    t0
        The time or the date of the start.

    Returns
    -------
    State
        The counts as they were drawn, and tallies of zero.

    Examples
    --------
    >>> import jax
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> state = init(model, start, jax.random.key(0))
    >>> int(state.counts["S"])
    990
    """
    model, _, t0 = without_dates(model, start, (), t0)
    problem, _ = Problem.of(model, start, checks.as_numbers("t0", t0).reshape(-1)[:1], t0)
    system = model.compile()
    if system.curves:
        raise ValueError(HIDDEN)
    state = _first_state(Seeding.of(problem), problem, _key_words(key))
    rows = fields_of(problem, state)
    fields = jax.tree.map(lambda row: row.reshape(system.cells.shape), system.folded(rows))
    return state._replace(
        counts={name: fields[name] for name in system.named_compartments},
        tallies={name: fields[name] for name in filter(is_usable, system.tally_names)},
        latent=_shaped(system, fields) | {name: rows[name] for name in system.hidden_sizes},
        time=problem.t0,
        fault=None,
        history=_history(system, problem, problem.t0, problem.t0, has_acted=False),
    )


def _history(
    system: System, problem: Problem, origin: Numbers, time: Numbers, has_acted: bool
) -> History | None:
    """What a later `advance` must know of the run so far. None if it needs nothing."""
    if not system.has_instants and system.epoch is None:
        return None
    settled = dict.fromkeys(problem.agenda.due, np.bool_(has_acted))
    epoch = None if system.epoch is None else np.float64(system.epoch)
    return History(origin, time, settled, epoch)


@falls_back_on_xla
def advance(model: Runnable, state: State, time: Times, *, method: Method = TauLeap()) -> State:
    """The `State` at a later time. The model and the counts may be changed between calls.

    The law is that of an unbroken run, though the replica is another.

    Parameters
    ----------
    model
        What to run.
    state
        From `init`, or from an earlier call.
    time
        A time no earlier than the state's own.
    method
        The sampler: `TauLeap`, `Exact` or `Euler`.

    Returns
    -------
    State
        Where the replica then stands.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> state = init(model, jg.Counts({"S": 990, "I": 10}), jax.random.key(0))
    >>> while state.counts["I"] < 50:
    ...     state = advance(model, state, state.time + 1)
    >>> state = advance(model.with_params(beta=0.1), state, 365.0)
    >>> int(state.counts["I"]), bool(state.tallies["infection"] < 400)
    (0, True)
    """
    checks.instance("state", state, State, "a State from jg.init")
    counts, latent = (
        {name: checks.as_numbers(name, x)[None] for name, x in part.items()}
        for part in (state.counts, state.latent)
    )
    history = state.history and state.history._replace(time=state.time)
    start = Draws(counts, state.per_site, latent=latent, _history=history)
    model, time, _ = without_dates(model, start, time, state.time)
    end = checks.as_numbers("time", time)
    if end.shape != () or not checks.is_traced(end, state.time) and not end >= state.time:
        raise ValueError(f"time must be one number from the state's own time on, not {time}.")
    sampler, problem, _ = prepare(method, model, start, end[None], state.time)
    if sampler.remembers:
        raise ValueError(HIDDEN)
    status = state.status | refuse_noise(method, problem)
    replica = interruptibly(_replica, sampler, problem, jnp.stack(state.key), status)
    fields, status, fault, _, hidden, *_ = replica
    system = model.compile()
    tallies = {}
    for name in filter(is_usable, system.tally_names):
        tallies[name] = state.tallies.get(name, 0) + fields[name][0]
    status |= overflowed(*tallies.values()) * (status == 0) if tallies else 0
    if not checks.is_traced(status):
        raise_on(status, fault=described_fault(fault, problem.system.fault_subjects, problem.t0))
    origin = history.origin if history else state.time
    return state._replace(
        history=_history(system, problem, origin, end, has_acted=True),
        latent=_shaped(system, fields) | {name: values[0] for name, values in hidden.items()},
        counts={name: fields[name][0] for name in system.named_compartments},
        tallies=state.tallies | {name: spoiled(n, status) for name, n in tallies.items()},
        status=status,
        key=threefry(state.key, 3, 0),
        time=end,
    )
