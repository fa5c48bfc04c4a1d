"""One replica, as pure functions: all at once, or from one state to the next."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.compiler import opaque
from jaxgrid.core.failures import Status
from jaxgrid.model.instants import History
from jaxgrid.model.links import warn_of_idle_links
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Draws, Start
from jaxgrid.random.bits import threefry
from jaxgrid.results.solution import Solution, described_fault, raise_on, spoiled
from jaxgrid.samplers.driver import Replica, Sampler, first_state, run
from jaxgrid.samplers.methods import Method, TauLeap, prepare, refuse_noise
from jaxgrid.samplers.seeding import Seeding
from jaxgrid.samplers.state import State, overflowed
from jaxgrid.space.stratified import spread

HIDDEN = (
    "A State holds counts, and not the ages of infections or the positions on a Torus, so it "
    "cannot carry this run on. Use jg.sample, or on a Torus TauLeap."
)


def _key_words(key: Array) -> Array:
    checks.instance("key", key, jax.Array | np.ndarray, "a JAX key such as jax.random.key(0)")
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if key.shape != (() if typed else (2,)) or not (typed or key.dtype == np.uint32):
        raise TypeError(
            f"key must be one JAX key, not an array of {key.dtype} with shape {key.shape}; "
            "for many replicas use jax.vmap or jg.simulate."
        )
    data = jax.random.key_data(key) if typed else key
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def _replica(sampler: Sampler, problem: Problem, key: Array, status: Status) -> Replica:
    sampler, problem = opaque(lax.stop_gradient((sampler, problem)))
    state = first_state(sampler.seeding, problem, (key[0], key[1]))
    replica = run(sampler, problem, state.flagged(status))
    return replica._replace(
        fields={k: spoiled(v, replica.status) for k, v in replica.fields.items()}
    )


def sample(
    model: Model,
    start: Start,
    ts: ArrayLike,
    key: Array,
    *,
    method: Method = TauLeap(),
    t0: float = 0.0,
) -> Solution:
    """Simulate one replica. A pure function, for your own `jit` and `vmap`.

    Replica k of `simulate(..., seed=s)` has the key `jax.random.fold_in(jax.random.key(s), k)`.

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
    sampler, problem, ts = prepare(method, model, start, ts, t0)
    warn_of_idle_links(model)
    status = refuse_noise(method, problem)
    size = 8 * len(ts) * len(model.keys) * model.cells.size + sampler.working_bytes(problem)
    checks.fits_in_memory("One replica's fields", size, "Ask for fewer times.")
    fields, status, fault, individuals = _replica(sampler, problem, _key_words(key), status)
    return Solution.of(model, ts, fields, status, fault, problem.t0, **individuals)


@jax.jit
def _first_state(seeding: Seeding, problem: Problem, key: Array) -> State:
    return first_state(seeding, opaque(problem), (key[0], key[1]))


def _shaped(model: Model, latent: Mapping[str, Array]) -> dict[str, Array]:
    """Each latent value as one number, or in the shape of the counts."""
    space, sizes = model.cells, model.latent_sizes
    return {
        name: spread(jnp.ravel(latent[name]), space.size).reshape(space.shape)
        if shape
        else jnp.ravel(latent[name])[0]
        for name, shape in sizes.items()
    }


def init(model: Model, start: Start, key: Array, *, t0: float = 0.0) -> State:
    """One replica's `State` at `t0`, for `advance`. A pure function, as `sample` is."""
    problem, _ = Problem.of(model, start, checks.as_numbers("t0", t0).reshape(-1)[:1], t0)
    if model.infectivity:
        raise ValueError(HIDDEN)
    state = _first_state(Seeding.of(problem), problem, _key_words(key))
    counts, tallies = jax.tree.map(
        lambda x: x.reshape(model.cells.shape), (state.counts, state.tallies)
    )
    state = state._replace(counts=counts, tallies=tallies, time=problem.t0, fault=None)
    if not model.has_instants:
        return state
    history = History(problem.t0, problem.t0, dict.fromkeys(problem.due, np.False_))
    return state._replace(latent=_shaped(model, state.latent), history=history)


def advance(model: Model, state: State, time: ArrayLike, *, method: Method = TauLeap()) -> State:
    """The `State` at a later time. The model and the counts may be changed between calls.

    The law is that of an unbroken run, though the replica is another.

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
    end = checks.as_numbers("time", time)
    if end.shape != () or not checks.is_traced(end, state.time) and not end >= state.time:
        raise ValueError(f"time must be one number from the state's own time on, not {time}.")
    counts, latent = (
        {name: checks.as_numbers(name, x)[None] for name, x in part.items()}
        for part in (state.counts, state.latent)
    )
    history = state.history and state.history._replace(time=state.time)
    start = Draws(counts, state.per_site, latent=latent, _history=history)
    sampler, problem, _ = prepare(method, model, start, end[None], state.time)
    if sampler.remembers:
        raise ValueError(HIDDEN)
    status = state.status | refuse_noise(method, problem)
    fields, status, fault, _ = _replica(sampler, problem, jnp.stack(state.key), status)
    tallies = {k: state.tallies.get(k, 0) + fields[k][0] for k in model.tally_names}
    status |= overflowed(*tallies.values()) * (status == 0) if tallies else 0
    if not checks.is_traced(status):
        raise_on(status, fault=described_fault(fault, model.tally_names, problem.t0))
    if model.has_instants:
        origin = history.origin if history else state.time
        history = History(origin, end, dict.fromkeys(problem.due, np.True_))
    return state._replace(
        history=history if model.has_instants else None,
        latent=_shaped(model, fields),
        counts={name: fields[name][0] for name in model.compartments},
        tallies=state.tallies | {name: spoiled(n, status) for name, n in tallies.items()},
        status=status,
        key=threefry(state.key, 3, 0),
        time=end,
    )
