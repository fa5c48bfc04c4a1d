"""The state at the last observation, from which every scenario of a forecast goes on."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxgrid.core import checks
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.filters.passes import (
    CollapseWarning,
    FinalParticles,
    collapse_of,
    filtered_once,
)
from jaxgrid.inference.inferred import Inferred
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.replicates import through_the_limit
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.executor import Executor
from jaxgrid.system.features import Feature, features_of
from jaxgrid.system.starts import Draws

# Values of θ that are each filtered: as many as an estimated time on a CPU allows.
FEWEST_VALUES = 16
MOST_VALUES = 200
SECONDS = 8.0
#: What a limit would have to remember, beside its counts, to go on from the last observation.
NEED_A_FILTER = Feature.INFECTIVITY, Feature.SWITCH, Feature.WALK, Feature.FOLLOW_UP


class Present(NamedTuple):
    """Each replica's state and parameters, given the data."""

    start: Draws
    #: The latest cohorts, of which reports may still come.
    earlier: Recent
    #: The values of θ, and which of them each replica has.
    thetas: np.ndarray
    which: Int[np.ndarray, " replicas"]
    #: For the limit, each replica's counts by compartment and stage, which `start` has rounded.
    unrounded: dict[str, np.ndarray] | None = None


def of_a_filter(source: Filtered, replicas: int) -> Present:
    """The particles that it ended with."""
    earlier = source.last_leg.ends.recent
    return Present(source.final, earlier, np.zeros((1, 0)), np.zeros(replicas, int))


def check_for_the_limit(model: Model) -> None:
    """Refuse a model whose limit cannot go on from its counts alone."""
    unserved = [feature for feature in NEED_A_FILTER if feature in features_of(model.system)]
    if unserved:
        raise ValueError(
            f'method="limit" does not serve {unserved[0].value}. Leave method out, so that filters '
            "find the state."
        )


def by_the_limit(
    source: Inferred, inference: InferenceProblem, replicas: int, seed: int, executor: Executor
) -> Present:
    """Each replica has its own θ, and the state that the limit reaches at that."""
    thetas = source.thetas(replicas, np.random.default_rng(key_of(seed, 10)))
    paths = through_the_limit(inference, thetas, executor)
    earlier = Recent(paths.true).at_depth(inference.data.depth)
    counts = {name: np.maximum(values, 0) for name, values in paths.last.items()}
    usual = {name: values.mean(axis=0, keepdims=True).round() for name, values in counts.items()}
    ends = FinalParticles(counts=usual, latent={}, recent=Recent(earlier.true[:1]))
    start = ends.as_start(inference, float(inference.problem().initial.per_site))
    return Present(start, earlier, thetas, np.arange(replicas), counts)


def by_filters(
    source: Inferred,
    inference: InferenceProblem,
    replicas: int,
    particles: int,
    seed: int,
    executor: Executor,
    progress: bool | None,
) -> Present:
    """Each replica has one of some values of θ, and a particle of a filter at that value."""
    setup = Filter.of(inference, particles)
    rng = np.random.default_rng(key_of(seed, 10))
    work = setup.particles * setup.sampler.seconds(setup.problem)
    thetas = source.thetas(
        min(int(np.clip(SECONDS / work, FEWEST_VALUES, MOST_VALUES)), replicas), rng
    )
    calls = [
        (setup, key_of(seed, 11, k), x, np.arange(setup.particles)) for k, x in enumerate(thetas)
    ]
    kept = {}
    sizes = []
    failures_by_pass = []
    each = -(-replicas // max(len(thetas) // 4, 1))
    with progress_bar(progress, total=len(calls), desc="forecast", unit=" filters") as bar:
        for k, (ends, failures, terms, ess, _) in enumerate(executor.map(filtered_once, calls)):
            if np.isfinite(terms).all():
                chosen = np.resize(rng.permutation(setup.particles), each)
                kept[k] = jax.tree.map(lambda x, chosen=chosen: x[chosen], ends)
            sizes.append(ess)
            failures_by_pass.append(failures)
            bar.update()
    said = collapse_of(inference, np.median(sizes, axis=0), setup.particles)
    if not kept:
        setup.raise_on(failures_by_pass[0])
        raise SimulationError(collapse_of(inference, sizes[0], setup.particles))
    if said:
        checks.warn(said, CollapseWarning)
    turn, which = np.divmod(np.arange(replicas), len(kept))
    ends = jax.tree.map(lambda *x: np.stack(x)[which, turn % each], *kept.values())
    start = ends.as_start(inference, float(setup.problem.initial.per_site))
    return Present(start, ends.recent, thetas[list(kept)], which)
