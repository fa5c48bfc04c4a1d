"""The effective reproduction number of a state, in compiled code.

It is the R at which infection would hold steady were the new cases divided by R: D x = M x + F x /
R, for the infected x, their exits D, their moves M and the new cases F at the present counts. That
makes it the spectral radius of F V⁻¹ with V = D - M, and x is found by damped iteration.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import ratio
from jaxgrid.limits.reproduction import is_shedding
from jaxgrid.model.events import Event
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece

MOST_ITERATIONS, TOLERANCE = 2000, 1e-4


def effective_number(problem: Problem, piece: Piece, counts: dict[str, Array]) -> Array:
    """At the end of a piece."""
    model, infected, rates = problem.model, problem.model.infected, problem.rates(piece, piece.end)
    space, inside = model.cells.opened(problem.open_links(piece)), problem.inside
    # With a trace of infected, so that a formula has a slope where there are none.
    scene = problem.scene(
        {k: jnp.maximum(n, 1e-3 * (k in infected)) for k, n in counts.items()}, rates
    )
    moves = [e for e in (*model.events, *model.ageings.values()) if e.source in infected]
    hopping = {name: rates[mu] for name in infected if (mu := model.mu_name(name))}
    exits = {
        name: sum(e.hazard(scene) for e in moves if e.source == name)
        + hopping.get(name, 0) * model.cells.exit_rates.astype(float)
        for name in infected
    }

    def caused(event: Event, x: dict[str, Array]) -> Array:
        if causes := [x[name] for name in event.causes if name in x]:
            return event.hazard(scene, sum(causes)) * event.at_risk(scene)

        def propensity(sick: dict[str, Array]) -> Array:
            return event.propensity(scene._replace(counts={**scene.counts, **sick})) * inside

        return jax.jvp(propensity, ({name: scene.counts[name] for name in x},), (x,))[1]

    def iterate(carry: tuple) -> tuple:
        x, _, _, count = carry
        new, moved = (dict.fromkeys(infected, jnp.zeros(len(inside))) for _ in range(2))
        for event in (e for e in model.events if e.target in infected and e.source not in infected):
            (moved if is_shedding(model, event) else new)[str(event.target)] += caused(event, x)
        for event in (e for e in moves if e.target in infected):
            flow = event.hazard(scene) * x[str(event.source)]
            moved[str(event.target)] += (
                model.groups.onward(event.along, flow) if event.along else flow
            )
        for name, mu in hopping.items():
            moved[name] += mu * (
                space.laplacian(x[name]) + model.cells.exit_rates.astype(float) * x[name]
            )
        cases = sum(new[name].sum() for name in infected)
        number = cases / sum((exits[name] * x[name] - moved[name]).sum() for name in infected)
        # Shedding can make the net exits of a poor x negative.
        scale = jnp.where(number > 0, 1 / jnp.maximum(number, 1e-15), 1)
        later = {k: (x[k] + ratio(moved[k] + scale * new[k], exits[k])) * inside for k in infected}
        later = {k: v / sum(part.sum() for part in later.values()) for k, v in later.items()}
        return later, number, sum(abs(later[k] - x[k]).sum() for k in infected), count + 1

    first = dict.fromkeys(infected, jnp.asarray(inside / inside.sum() / len(infected), float))
    _, number, _, _ = lax.while_loop(
        lambda carry: (carry[2] > TOLERANCE) & (carry[3] < MOST_ITERATIONS),
        iterate,
        (first, jnp.zeros(()), jnp.ones(()), 0),
    )
    return jnp.maximum(number, 0)
