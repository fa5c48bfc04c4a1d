"""Data sets like the real one, from the model at many values of its unknowns."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import SimulationError
from jaxgrid.engines.limits.paths import Limit, either_way, limit_for
from jaxgrid.engines.methods import Method
from jaxgrid.inference.data import Data
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.noise.layout import formulas_of
from jaxgrid.inference.observations import Part
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.ensemble import Ensemble
from jaxgrid.run.executor import Executor
from jaxgrid.run.simulate import simulate
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import reported_throughout, rows_of, totals_of
from jaxgrid.system.unknowns import problem_with

#: The `method` that stands for the deterministic limit.
LIMIT = "limit"
#: One call solves the limit for at most so many values of θ, and about so many numbers of paths.
MOST_SOLVES = 256
NUMBERS_A_CALL = 2**23

Thetas = Float[np.ndarray, "replicas entries"]
TrueCounts = Float[np.ndarray, "replicas steps columns"]


def check_method(method: Method | str) -> None:
    """Refuse what is neither a sampler nor the limit."""
    if method != LIMIT:
        checks.instance(
            "method", method, Method, 'jg.TauLeap(), jg.Exact(), jg.Euler(dt) or "limit"'
        )


def needs_fields(data: Data) -> bool:
    """Whether any key is observed by site or by group."""
    return any(part.space.size > 1 for part in data.parts)


def counts_in(runs: Ensemble, model: Model, data: Data) -> TrueCounts:
    """What the data observe of an ensemble whose outputs are their steps."""

    def counted(part: Part, key: str) -> np.ndarray:
        if part.space.size == 1:
            return runs.totals[key][..., None].astype(float)
        fields = np.asarray((runs.fields or {})[key], float)
        return part.summed(model.cells, fields.reshape(*fields.shape[:2], -1))

    columns = []
    for part in data.parts:
        counts = counted(part, part.key)
        if part.key in data.surveyed:
            counts /= np.maximum(sum(counted(part, name) for name in model.variables.counted), 1)
        is_tally = part.key in model.system.event_keys
        columns.append(np.diff(counts, axis=1, prepend=0) if is_tally else counts)
    return np.concatenate(columns, axis=2)


class LimitPaths(NamedTuple):
    """The limit at each of some values of θ. Events are those of each step."""

    true: TrueCounts
    totals: dict[str, Float[Values, "replicas steps"]]
    #: Each compartment, and each of its stages, at the last step.
    last: dict[str, Float[Values, "replicas cells"]]


@eqx.filter_jit
def _solved(
    problem: Problem,
    limit: Limit,
    data: Data,
    unknowns: Unknowns,
    thetas: Array,
    firsts: Array | None,
) -> tuple[Array, LimitPaths]:
    """The status and the path for each θ."""

    def one(theta: Array, first: Array | None) -> tuple[Values, LimitPaths]:
        own = problem_with(problem, unknowns.with_values(theta))
        if first is not None:
            own = dataclasses.replace(own, initial=dataclasses.replace(own.initial, expected=first))
        path = either_way(own, limit)
        rows = rows_of(own, path.values)
        fields = reported_throughout(own, rows)
        last = {name: rows[name][-1] for name in own.system.compartments}
        return path.status, LimitPaths(
            data.select(own.system, fields), totals_of(own, fields), last
        )

    return jax.vmap(one)(thetas, firsts)


def through_the_limit(
    inference: InferenceProblem,
    thetas: Thetas,
    executor: Executor,
    firsts: Float[np.ndarray, "replicas compartments cells"] | None = None,
) -> LimitPaths:
    """Solve the limit for each θ, from the problem's own start or else from each of `firsts`."""
    problem = inference.problem()
    unknowns = inference.unknowns
    # A renewal equation's steps are fixed beforehand, and must suit the fastest.
    limit = limit_for(problem_with(problem, unknowns.with_values(thetas.max(axis=0))))
    each = len(inference.data.steps) * len(problem.system.keys) * problem.system.cells.size
    size = int(np.clip(NUMBERS_A_CALL // each, 1, MOST_SOLVES))
    calls = []
    for begin in range(0, len(thetas), size):
        rows = np.minimum(np.arange(begin, begin + size), len(thetas) - 1)
        own = thetas[rows], None if firsts is None else firsts[rows]
        calls.append((problem, limit, inference.data, unknowns, *own))
    parts = list(executor.map(_solved, calls))
    status, paths = jax.tree.map(lambda *x: np.concatenate(x)[: len(thetas)].astype(float), *parts)
    if status.any():
        values = unknowns.values(thetas[np.argmax(status != 0)])
        raise SimulationError(
            f"The limit could not be solved for {np.count_nonzero(status):,} of {len(thetas):,} "
            f"draws, as at {checks.brief(values)}. Call jg.solve there to see why."
        )
    return paths._replace(true=np.maximum(paths.true, 0))


def true_counts_at(
    inference: InferenceProblem,
    thetas: Thetas,
    method: Method | str,
    seed: int,
    devices: Devices = None,
    client: Client | None = None,
) -> TrueCounts:
    """What the data would observe in one run at each θ, before any noise."""
    if isinstance(method, str):
        return through_the_limit(inference, thetas, Executor.of(devices, client)).true
    runs = simulate(
        inference.model,
        inference.start,
        inference.data.steps,
        replicas=len(thetas),
        seed=seed,
        method=method,
        keep_fields=needs_fields(inference.data),
        vary=inference.unknowns.estimates(thetas),
        devices=devices,
        client=client,
        progress=False,
        t0=inference.t0,
    )
    return counts_in(runs, inference.model, inference.data)


@eqx.filter_jit
def _noise_parameters(
    data: Data, noises: dict[str, Noise], unknowns: Unknowns, thetas: Values
) -> dict[str, dict[str, Float[Array, "replicas times columns"]]]:
    """For each stream, its noise's parameters at each θ."""

    def at(theta: Array) -> dict[str, dict[str, Array]]:
        own = unknowns.noises(theta, noises)
        return {stream.name: data.noise_throughout(own, stream).values for stream in data.streams}

    return jax.vmap(at)(jnp.asarray(thetas))


def reports_at(
    data: Data,
    noises: Mapping[str, Noise],
    unknowns: Unknowns,
    thetas: Thetas,
    true: TrueCounts,
    rng: np.random.Generator,
    earlier: Recent | None = None,
) -> Float[np.ndarray, "replicas times columns"]:
    """Random reports of each replica's true counts, by the noises at its own θ."""
    is_read = unknowns.read_by(noises)
    has_a_formula = any(map(formulas_of, noises.values()))
    if not (is_read or has_a_formula):
        return data.reported(noises, true, rng, earlier)
    found = _noise_parameters(data, dict(noises), unknowns, thetas)
    by_replica = jax.tree.map(lambda x: np.asarray(x, float), found)
    if any(np.isnan(values).any() for values in jax.tree.leaves(by_replica)):
        raise ValueError("A formula of the noise leaves its range at some of the draws.")
    return data.reported(noises, true, rng, earlier, by_replica)


@eqx.filter_jit
def log_densities_at(
    data: Data, noises: dict[str, Noise], unknowns: Unknowns, thetas: Values, true: Values
) -> Float[Array, "replicas times columns"]:
    """Each report's log-density, given each replica's θ and true counts."""

    def at(theta: Array, true: Array) -> Array:
        return data.compare(unknowns.noises(theta, noises), true, 0)[0]

    return jax.vmap(at)(jnp.asarray(thetas), jnp.asarray(true))
