"""One budget, shared out among all sites and groups.

The cells are served in order of priority. The last class that the budget reaches shares the rest in
proportion to its sources, but no cell gets more than its eligible. That is water-filling: each cell
gets min(eligible, level × source), for the one level at which these add up to the budget.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import ratio
from jaxgrid.system.lots import PLENTY, Lots, Total, least

Cells = Float[Array, " cells"]


def _by_priority(budget: Total, eligible: Cells, priority: Cells) -> tuple[Cells, Cells]:
    """The eligible who are all served, and those of the class in which the budget runs out."""
    priority = jnp.where(jnp.isnan(priority), jnp.inf, lax.stop_gradient(priority))
    order = jnp.argsort(priority)
    fully_served = jnp.sum(budget.minus(Total.running(eligible[order])).value >= 0)
    last = priority[order[jnp.minimum(fully_served, len(order) - 1)]]
    return jnp.where(priority < last, eligible, 0), jnp.where(priority == last, eligible, 0)


def _level(budget: Array, eligible: Cells, source: Cells) -> Array:
    """If the k cells that fill first are full, the others share the rest. The highest holds."""
    order = jnp.argsort(lax.stop_gradient(ratio(eligible, source)))
    eligible = eligible[order]
    source = source[order]
    taken = lax.associative_scan(jnp.add, eligible) - eligible
    others = lax.associative_scan(jnp.add, source, reverse=True)
    levels = ratio(budget - taken, others)
    return levels[jnp.argmax(levels)]


def shared_out(
    name: str, budget: Total, source: Cells, share: Cells | None, priority: Cells | None, lots: Lots
) -> Cells:
    """How many move in each cell: the whole budget, or else all who are eligible.

    Parameters
    ----------
    name
        The transfer's.
    budget
        For all cells together.
    source
        Those who could move, and zero where the transfer does not act.
    share
        The most of each source that may go, if not all. A sampler rounds that at random.
    priority
        The lowest is served first.
    """
    eligible = source
    if share is not None:
        amount = least(share * source, PLENTY)
        # A whole number that floats have left just short is not rounded down.
        rounded = jnp.maximum(lots.rounded(f"{name}, eligible", amount), lots.within(amount))
        eligible = least(source, rounded)
    served = jnp.zeros_like(source)
    if priority is not None:
        served, eligible = _by_priority(budget, eligible, priority)
    budget = Total.of_counts(eligible).or_less(budget.minus(Total.of_counts(served)))

    weights = jnp.where(eligible > 0, source, 0).astype(float)
    if share is None:
        amounts = ratio(budget.value, weights.sum()) * weights
    else:
        level = _level(budget.value, eligible.astype(float), weights)
        amounts = least(eligible.astype(float), level * weights)
    return served + lots.evened(name, amounts, budget, eligible)
