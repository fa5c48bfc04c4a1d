"""The score of a path: the derivative of its log-likelihood in some of the model's values.

The slope of any outcome's mean is that outcome's covariance with the score (Glynn, 1990). A sampler
adds to the score after each step or event, with the counts and the draws held as they were. It
keeps it among the latent values.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import ratio, total
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.engines.state import Counted, State
from jaxgrid.system.channels import Channel
from jaxgrid.system.problem import Problem

SCORE = internal("score")

#: A log-likelihood, and the sum of the rates that were zero.
Terms = tuple[Array, Array]


def scored_values(problem: Problem) -> tuple[Array, Callable[[Array], Problem]]:
    """The scored values as one vector, and the problem at any other."""
    leaves, structure = jax.tree.flatten(problem.system.values)
    vector, unravelled = ravel_pytree([jnp.asarray(leaves[k], float) for k in problem.scored])

    def at(vector: Array) -> Problem:
        changed = dict(zip(problem.scored, unravelled(vector)))
        values = jax.tree.unflatten(structure, [changed.get(k, x) for k, x in enumerate(leaves)])
        return problem.with_system(problem.system.with_values(values))

    return vector, at


def score_of(problem: Problem, terms: Callable[[Problem], Terms]) -> Float[Array, " values"]:
    """NaN in a value that would bring a rate of zero to life: no path shows what that would do."""
    vector, at = scored_values(problem)
    _, pull = jax.vjp(lambda vector: terms(at(vector)), vector)
    one = jnp.ones(())
    zero = jnp.zeros(())
    (score,) = pull((one, zero))
    (dormant,) = pull((zero, one))
    return jnp.where(dormant == 0, score, jnp.nan)


def with_score(state: State, more: Array) -> State:
    """The state, with more added to the score of its path."""
    return state._replace(latent=state.latent | {SCORE: state.latent[SCORE] + more})


def _log(rate: Array) -> Array:
    """The logarithm of a rate, and zero where the event cannot happen."""
    return jnp.log(jnp.where(rate > 0, rate, 1))


def _dormant(rates: Sequence[Array]) -> Array:
    """The sum of the rates that are zero. It is zero, but its derivative need not be."""
    return total([jnp.zeros(()), *(jnp.where(rate > 0, 0, rate).sum() for rate in rates)])


def of_a_wait(rates: Sequence[Array], length: Array) -> Terms:
    """For a span in which nothing happened, with each channel's rates at a random time in it."""
    whole = total([jnp.zeros(()), *(rate.sum() for rate in rates)])
    return -length * whole, _dormant([length * rate for rate in rates])


def of_an_event(rates: Sequence[Array], kind: Array, site: Array) -> Array:
    """For one event. A `kind` past the last is none."""
    own = [
        jnp.where((kind == k) & (jnp.arange(rate.size) == site), rate.ravel(), 0).sum()
        for k, rate in enumerate(rates)
    ]
    return _log(total(own))


def of_draws(
    events: Mapping[str, Channel], counts: Counted, hazards: Mapping[str, Array], drawn: Counted
) -> Terms:
    """For what `draw_events` drew: a multinomial from each source, and Poisson births."""
    likelihood = jnp.zeros(())
    rates = []
    for source in dict.fromkeys(event.source for event in events.values()):
        names = [name for name, event in events.items() if event.source == source]
        own = [jnp.broadcast_to(hazards[name], drawn[name].shape) for name in names]
        for name, hazard in zip(names, own):
            likelihood += (drawn[name] * _log(hazard)).sum()
        whole = total(own)
        if source is None:
            likelihood -= whole.sum()
            rates += own
            continue
        left = total(drawn[name] for name in names)
        # Each one who left did so with the chance hazard × (1 - exp(-whole)) / whole.
        leaving = _log(ratio(-jnp.expm1(-whole), whole))
        likelihood += (left * leaving - (counts[source] - left) * whole).sum()
        rates += [hazard * counts[source] for hazard in own]
    return likelihood, _dormant(rates)


class RecordedMoves:
    """Records a step's random moves, and then gives them back while the step is run again."""

    def __init__(self) -> None:
        self.moves: list[Values] = []
        self.replayed: int | None = None
        self.terms: list[Terms] = []

    def __call__(self, move: Callable[..., Values], *arguments: Values) -> Values:
        if self.replayed is None:
            self.moves.append(move(*arguments))
            return self.moves[-1]
        self.replayed += 1
        return self.moves[self.replayed - 1]

    def draws(
        self,
        draw: Callable[..., Counted],
        events: Mapping[str, Channel],
        counts: Counted,
        hazards: Mapping[str, Array],
        *rest: Values,
    ) -> Counted:
        """Records a call of `draw_events`. The second time it notes those draws' likelihood."""
        drawn = self(draw, events, counts, hazards, *rest)
        if self.replayed is not None:
            self.terms.append(of_draws(events, counts, hazards, drawn))
        return drawn


def stepped(problem: Problem, step: Callable[[Problem, RecordedMoves], State]) -> State:
    """A step's result, with its score if the problem has one."""
    recorded = RecordedMoves()
    state = step(problem, recorded)
    if not problem.scored:
        return state

    def terms(problem: Problem) -> Terms:
        recorded.replayed = 0
        recorded.terms = [(jnp.zeros(()), jnp.zeros(()))]
        step(problem, recorded)
        likelihoods, dormant = zip(*recorded.terms)
        return total(likelihoods), total(dormant)

    return with_score(state, lax.stop_gradient(score_of(problem, terms)))
