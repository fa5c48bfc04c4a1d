"""`expectation`: an ensemble's mean, with a derivative.

In a rate the derivative is the outcome's covariance with the score of the path, which is unbiased
and comes from the same replicas; see `engines/scoring.py`. A value that the score cannot see, such
as a threshold, a time or a number of doses, gets a central difference of two more ensembles on the
same random numbers.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxgrid.analysis import nudges
from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.core.failures import Fault, Status, described_fault, raise_on
from jaxgrid.core.interrupts import interruptibly
from jaxgrid.engines.driver import Sampler, run
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.methods import (
    Euler,
    Exact,
    Method,
    TauLeap,
    prepare,
    prepare_for_copying,
    refuse_noise,
)
from jaxgrid.engines.reference.exact.direct import Direct
from jaxgrid.engines.scoring import SCORE, scored_values
from jaxgrid.formula.features import feeding_jumps
from jaxgrid.formula.tree import Kind, names
from jaxgrid.model.model import Model
from jaxgrid.random.bits import derive
from jaxgrid.run.batch import Batch, map_in_groups, side_by_side
from jaxgrid.run.results.formulas import read_outcome
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.outcomes import Outcome, plain_numbers
from jaxgrid.run.results.solution import Solution
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import reported_throughout
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

#: The most replicas, each of which is kept until the mean is taken.
MOST_REPLICAS = 2**29
#: The most numbers that get a difference, since each takes two ensembles.
MOST_DIFFERENCES = 32
ONLY_IN_THE_MODEL = (
    "expectation has a first derivative in the model's parameters, and none in the start or the "
    "times. For those, take a difference of two calls with one seed."
)


class Replicas(NamedTuple):
    """Each replica's outcome, its path's score, and the outcome's own slope along a fixed path."""

    outcomes: Float[Array, " replicas"]
    #: In each scored value: the path's score, and the outcome's own slope with the path held.
    scores: Float[Array, "replicas values"]
    slopes: Float[Array, "replicas values"]
    status: Status
    fault: Fault | None


@eqx.filter_jit
def _replicas(
    sampler: Sampler,
    problem: Problem,
    layout: Layout,
    outcome: Outcome,
    ts: Array,
    seed: EitherArray,
    count: int,
    lanes: int,
) -> Replicas:
    """Run `count` replicas, `lanes` at a time, with the score in the problem's scored values."""
    problem = jax.tree.map(jnp.asarray, problem)
    model = problem.system
    batch = Batch(sampler, problem)
    values, problem_at = scored_values(problem)

    def one(number: Array) -> Replicas:
        state = batch.first_state(derive((seed[0], seed[1]), 0, number), number, None)
        if problem.scored:
            state = state._replace(latent=state.latent | {SCORE: jnp.zeros_like(values)})
        replica = run(sampler, problem, state)
        nobody = jnp.zeros((len(ts), model.cells.size))
        rows = {
            key: replica.fields[key].reshape(len(ts), -1) if key in replica.fields else nobody
            for key in model.state_keys
        }

        def measured(values: Array) -> Array:
            own = problem_at(values)
            solution = Solution.of_rows(own, layout, ts, reported_throughout(own, rows))
            return jnp.asarray(solution.outcome(outcome), float)

        if not problem.scored:
            return Replicas(measured(values), values, values, replica.status, replica.fault)
        value, slopes = jax.value_and_grad(measured)(values)
        return Replicas(value, replica.hidden[SCORE][-1], slopes, replica.status, replica.fault)

    numbers = jnp.arange(-(-count // lanes) * lanes, dtype=jnp.uint32)
    found = map_in_groups(side_by_side(one, lanes), (numbers,), lanes, count)
    return jax.tree.map(lambda rows: rows[:count], found)


@dataclasses.dataclass(frozen=True)
class _Question:
    """The arguments of the call. The model's values are taken apart into their leaves."""

    model: Model
    start: Start
    ts: Values
    t0: Values
    outcome: Outcome
    count: int
    seed: int
    method: Method

    def model_at(self, changed: dict[int, Values]) -> Model:
        """The model with some of its leaves changed, by their indices."""
        leaves, structure = jax.tree.flatten(self.model.values)
        own = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        return self.model.with_values(jax.tree.unflatten(structure, own))

    def replicas(self, changed: dict[int, Values], scored: tuple[int, ...] = ()) -> Replicas:
        """The ensemble with some leaves `changed`, and with the score in those `scored`."""
        model = self.model_at(changed)
        method = self.method
        if scored and isinstance(method, Exact):
            sampler, problem = prepare_for_copying(
                Exact(backend="xla"), model, self.start, self.ts, self.t0
            )
            sampler = Direct(sampler.seeding)
        else:
            if scored and hasattr(method, "backend"):  # only XLA has the derivatives of a step
                method = dataclasses.replace(method, backend="xla")  # type: ignore[type-var]
            sampler, problem, _ = prepare(method, model, self.start, self.ts, self.t0)
        status = refuse_noise(method, problem)
        seed = np.array(divmod(self.seed, 2**32), np.uint32)
        run = sampler, dataclasses.replace(problem, scored=scored), Layout.of(self.model.system)
        lanes = sampler.lanes_for(problem, self.count)
        ts = jnp.asarray(self.ts, float)
        found = interruptibly(_replicas, *run, self.outcome, ts, seed, self.count, lanes)
        status |= found.status
        if not checks.is_traced(status):
            raise_on(
                status, fault=described_fault(found.fault, problem.system.fault_subjects, self.t0)
            )
        return found._replace(outcomes=jnp.where((status == 0).all(), found.outcomes, jnp.nan))

    @functools.cached_property
    def _unseen_by_the_score(self) -> set[str]:
        """The parameters whose effect is not all in the rates of a path."""
        model = self.model
        method = self.method
        has_positions = model.space.continuous and isinstance(method, Exact)
        keeps_no_score = model.system.table.travels or model.continuous or model.infectivity
        if keeps_no_score or has_positions or type(method) not in (Exact, TauLeap, Euler):
            return set(model.values)
        trees = [*model.formulas.trees.values(), *model.system.outputs.values()]
        if isinstance(self.outcome, str):
            trees.append(read_outcome(self.outcome, model.keys, plain_numbers(model.system)))
        unseen = feeding_jumps(*trees) | set(model.timetables)
        at_instants = list(model.instant_formulas.trees.values())
        noises = [model.formulas.trees[event.noise] for event in model.events if event.noise]
        unseen |= {name for tree in at_instants + noises for name in names(tree, Kind.PARAMETER)}
        for name, parameter in model.parameters.items():
            if any(part.is_latent for part in parameter.parts(name).values()):
                unseen.add(name)
        if not isinstance(method, Exact):
            unseen |= {
                *model.system.movers,
                *(axis.ageing for axis in model.groups.axes if axis.ageing),
            }
        return unseen

    def roles(self) -> list[tuple[str, str]]:
        """For each leaf its parameter, and "score", "difference", "time" or "none"."""
        found = []
        for path, _ in jax.tree.leaves_with_path(self.model.values):
            name = path[0].key
            field = getattr(path[-1], "name", "")
            role = "difference" if name in self._unseen_by_the_score else "score"
            found.append((name, {"times": "time", "rounding": "none"}.get(field, role)))
        return found

    def steps(self, at: dict[int, Array], index: int) -> Array:
        """How far each entry of a leaf is moved for its difference."""
        name, role = self.roles()[index]
        leaf = jnp.asarray(at[index], float)
        end = jnp.asarray(self.ts, float)[-1]
        if role == "time":
            return nudges.for_times(leaf, leaf, self.t0, end)
        model = self.model_at(at)
        problem, _ = Problem.of(model, self.start, self.ts, self.t0, warns=False)
        trees = [
            *model.formulas.trees.values(),
            *model.instant_formulas.trees.values(),
            *model.system.outputs.values(),
        ]
        by_itself = nudges.for_a_value(leaf, is_share=bool(model.system.slot(name).share_of))
        if name not in feeding_jumps(*trees):
            return by_itself
        by_a_jump = nudges.for_a_jump(name, problem, trees, end)
        return jnp.where(jnp.isfinite(by_a_jump), by_a_jump, by_itself)

    def differences(self, at: dict[int, Array], index: int, here: Array) -> Array:
        """Each replica's slope in each entry of a leaf, where its outcome is `here`."""
        leaf = jnp.asarray(at[index], float)
        steps = self.steps(at, index).ravel()

        def outcomes(change: Array) -> Array:
            return self.replicas(at | {index: leaf + change.reshape(leaf.shape)}).outcomes

        changes = jnp.diag(steps)
        above, below = jnp.split(lax.map(outcomes, jnp.concatenate([changes, -changes])), 2)
        # A side on which the model is not valid has NaN, and is left out.
        rises = jnp.nanmean(jnp.stack([above - here, here - below]), axis=0)
        return (rises / steps[:, None]).T


def _derivative(
    question: _Question, traced: list[int], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """The rule for `jax.jvp`: by the score where that serves, and else by paired differences."""
    at = dict(zip(traced, without_derivative(list(primals), ONLY_IN_THE_MODEL)))
    changes = {k: x for k, x in zip(traced, tangents) if not isinstance(x, SymbolicZero)}
    roles = question.roles()
    scored = tuple(index for index in changes if roles[index][1] == "score")
    differenced = [index for index in changes if roles[index][1] in ("difference", "time")]
    if sum(changes[index].size for index in differenced) > MOST_DIFFERENCES:
        listed = ", ".join(dict.fromkeys(roles[index][0] for index in differenced))
        raise ValueError(
            f"The slopes in {listed} need two ensembles for each number, and there are over "
            f"{MOST_DIFFERENCES}. Differentiate in a few factors, or use jg.solve."
        )
    size = 12 * question.count * sum(changes[index].size for index in scored)
    checks.fits_in_memory("The replicas' scores", size, "Use fewer replicas.")

    found = question.replicas(at, scored)
    change = jnp.zeros_like(found.outcomes)
    if scored:
        # Each replica is held against the mean of the others, which keeps it unbiased.
        count = question.count
        excess = (found.outcomes - found.outcomes.mean()) * count / (count - 1)
        slopes = excess[:, None] * found.scores + found.slopes
        change += (slopes * jnp.concatenate([changes[k].ravel() for k in scored])).sum(axis=1)
    for index in differenced:
        slopes = question.differences(at, index, found.outcomes)
        change += (slopes * changes[index].ravel()).sum(axis=1)
    return found.outcomes, change


@falls_back_on_xla
def expectation(
    model: Model,
    start: Start,
    ts: Times,
    outcome: Outcome,
    *,
    replicas: int,
    seed: int = 0,
    method: Method = TauLeap(),
    by_replica: bool = False,
    t0: Times = 0.0,
) -> Array:
    """An outcome's mean over replicas, as a JAX scalar that `jax.grad` passes through.

    The slope in a rate is unbiased for the method, and comes from one ensemble however many rates
    there are. A threshold, a time, an amount of a transfer, a walk's constants, and in a leap μ and
    ageing, are moved each way on the same random numbers. An amount moves by 5%, and at zero its
    slope is NaN. A threshold moves by 5% of its distance from the start. A time, also one inside a
    formula, moves by 1% of the run, or less where another jump or the run's end is near. Where the
    model is valid on one side only, as at a share of 1, that side alone is used.

    Parameters
    ----------
    model, start, ts, replicas, seed, method, t0
        As in `simulate`.
    outcome
        A formula or a function; see `Ensemble.outcome`.
    by_replica
        Give each replica's outcome in place of their mean. Their derivatives, by `jax.jacfwd`, then
        average to the slope, and their standard deviation over √`replicas` is its standard error.

    Returns
    -------
    Array
        The mean, or with `by_replica` one term for each replica.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> ward, full = jg.sir(jg.WellMixed(), beta=0.0, alpha=1.0), jg.Counts({"I": 10})
    >>> def still_ill(alpha):  # 10 exp(-alpha)
    ...     model = ward.with_params(alpha=alpha)
    ...     return expectation(model, full, [1.0], "I", replicas=20_000, method=jg.Exact())
    >>> round(float(jax.grad(still_ill)(np.log(2))))
    -5
    """
    model, ts, t0 = without_dates(model, start, ts, t0)
    checks.instance("method", method, Method, "jg.TauLeap(), jg.Exact() or jg.Euler(dt)")
    if not callable(outcome):
        read_outcome(outcome, model.keys, plain_numbers(model.system))
    start, ts, t0 = without_derivative((start, checks.increasing("ts", ts), t0), ONLY_IN_THE_MODEL)
    count = checks.whole("replicas", replicas, least=2)
    if count > MOST_REPLICAS:
        raise ValueError(f"expectation takes at most {MOST_REPLICAS:,} replicas, not {count:,}.")
    checks.fits_in_memory("The replicas' outcomes", 48 * count, "Use fewer replicas.")
    seed = checks.whole("seed", seed, least=0)
    leaves = jax.tree.leaves(model.values)
    traced = [index for index, leaf in enumerate(leaves) if checks.is_traced(leaf)]
    question = _Question(model, start, ts, t0, outcome, count, seed, method)

    def outcomes(*values: Array) -> Array:
        return question.replicas(dict(zip(traced, values))).outcomes

    differentiable: Callable[..., Array] = outcomes
    if traced:
        differentiable = jax.custom_jvp(outcomes)
        differentiable.defjvp(functools.partial(_derivative, question, traced), symbolic_zeros=True)
    found = differentiable(*(leaves[index] for index in traced))
    return found if checks.flag("by_replica", by_replica) else found.mean()
