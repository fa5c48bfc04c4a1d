"""Three ways down the loss: Gauss-Newton for a few unknowns, L-BFGS for many, or any of optax."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective

# Converged, once a full Newton step promises less than this much log-likelihood, or would move
# no parameter by more than this share.
GAIN = 1e-4
MOVE = 2e-5
# Added to the curvature, so that a parameter on which the data are silent stays where it is.
RIDGE = 0.002
# No step multiplies a parameter by more than e to this power.
LONGEST = 1.5
#: At a corner of the loss, a step along the rounded gradient may raise the loss by this much.
CORNER = 0.5

Report = Callable[[float], None]


class Optimum(NamedTuple):
    """Where a search ended."""

    theta: np.ndarray
    loss: float
    converged: bool
    steps: int


def _newton(gradient: np.ndarray, curvature: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """The step of Levenberg and Marquardt."""
    diagonal = np.diag(curvature) * (damping + 1e-7) + RIDGE
    return -np.linalg.solve(curvature + np.diag(diagonal), gradient)


def _settled(local: Local, slack: float = 1.0) -> bool:
    """Whether a full step would gain or move too little to matter, with some `slack`."""
    step = _newton(local.gradient, local.curvature)
    slack = max(slack, 20) if local.is_at_a_corner else slack
    return bool(-local.gradient @ step / 2 < GAIN * slack**2 or np.abs(step).max() < MOVE * slack)


def held(local: Local, entries: np.ndarray) -> Local:
    """The loss as a search must see it, if it is to leave some entries of θ where they are."""
    is_held = np.isin(np.arange(len(local.gradient)), entries)
    is_free = ~np.logical_or.outer(is_held, is_held)
    return local._replace(
        gradient=np.where(is_held, 0, local.gradient),
        curvature=np.where(is_free, local.curvature, np.diag(is_held)),
        cautious=np.where(is_free, local.cautious, np.diag(is_held)),
    )


def gauss_newton(theta: np.ndarray, max_steps: int) -> Generator[np.ndarray, Local, Optimum]:
    """Levenberg and Marquardt's damped steps. Yields each θ to try, and is sent the loss there."""
    here = yield theta
    damping = 1e-3
    far = True
    steps = 0
    refusals = 0
    while np.isfinite(here.loss) and not _settled(here) and steps < max_steps and refusals < 10:
        curvature = here.cautious if far else here.curvature
        step = _newton(here.gradient, curvature, damping)
        step *= min(1, LONGEST / np.abs(step).max())
        there = yield theta + step
        steps += 1
        promised = -here.gradient @ step - step @ curvature @ step / 2
        quality = (here.loss - there.loss) / promised
        if here.is_at_a_corner and there.loss < here.loss + CORNER:
            quality = max(quality, 0.1)  # follow the gradient, with shorter and shorter steps
        if quality > 0:
            theta = theta + step
            here = there
            far = np.abs(step).max() > 0.1
            refusals = 0
            damping *= 0.2 if quality > 0.7 else 1 if quality > 0.3 else 3
        elif _settled(here, slack=20):  # what is left is under the solver's noise
            return Optimum(theta, here.loss, True, steps)
        else:
            damping = max(8 * damping, 0.02)
            refusals = refusals + 1
    # Where no parameter moves the prediction, as when the outbreak never starts, the loss is flat
    # without being at its least.
    sound = np.isfinite(here.loss) and np.diag(here.curvature).max() > RIDGE
    return Optimum(theta, here.loss, bool(sound) and _settled(here), steps)


def drive(searches: list[Any], evaluate: Callable[[np.ndarray], list[Local]]) -> list[Optimum]:
    """Run several Gauss-Newton searches side by side. `evaluate` always gets one θ for each."""
    thetas = np.array([next(search) for search in searches])
    done: dict[int, Optimum] = {}
    while len(done) < len(searches):
        for k, local in enumerate(evaluate(thetas)):
            try:
                if k not in done:
                    thetas[k] = searches[k].send(local)
            except StopIteration as stop:
                done[k] = stop.value
    return [done[k] for k in range(len(searches))]


def descend(local_at: Callable[[np.ndarray], Local], theta: np.ndarray, max_steps: int) -> Optimum:
    """One Gauss-Newton search."""
    return drive([gauss_newton(theta, max_steps)], lambda thetas: [local_at(thetas[0])])[0]


def _diagonal(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Roughly the curvature's diagonal: the variance of the gradient over made-up data."""
    rng = np.random.default_rng(0)
    data = objective.data
    _, _, mean, variance = objective.slope(theta)
    _, noises = objective.unknowns.applied(theta, objective.problem, objective.noise)
    shares = [(s.columns, jax.device_get(data.noise_throughout(noises, s))) for s in data.streams]

    def made_up() -> np.ndarray:
        draws = [noise.draw(rng, mean[:, own], variance[:, own]) for own, noise in shares]
        return np.where(np.isnan(data.values), np.nan, np.concatenate(draws, axis=1))

    gradients = [objective.with_values(made_up()).slope(theta)[1] for _ in range(12)]
    return np.var(gradients, axis=0) + objective.roughness().diagonal() + 1


_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_direction = jax.jit(_LBFGS.update)


def lbfgs(objective: Objective, theta: np.ndarray, max_steps: int, report: Report) -> Optimum:
    """optax's L-BFGS directions, scaled by the curvature's diagonal and searched on the host."""
    loss, gradient, *_ = objective.slope(theta)
    steps = 0
    fresh = True
    while np.isfinite(loss) and steps < max_steps:
        # The scales are taken again now and then, since they change on the way down.
        scale = _diagonal(objective, theta) ** -0.5
        origin = theta
        before = loss
        state = _LBFGS.init(np.zeros_like(theta))
        for _ in range(min(25 if fresh else 150, max_steps - steps)):
            direction, state = _lbfgs_direction(gradient * scale, state, (theta - origin) / scale)
            step = -np.asarray(direction, float) * scale
            if not gradient @ step < 0:
                break
            step *= min(1, LONGEST / np.abs(step).max())
            for shrink in 0.3 ** np.arange(6):
                trial, slope, *_ = objective.slope(theta + shrink * step)
                if trial < loss:
                    break
            else:
                break
            theta = theta + shrink * step
            loss = trial
            gradient = slope
            steps = steps + 1
            report(loss)
            if np.mean((gradient * scale) ** 2) < GAIN:
                break
        misfit = np.mean((gradient * scale) ** 2)
        if not fresh and (misfit < GAIN or before - loss < 0.01):
            return Optimum(theta, loss, bool(misfit < 0.05), steps)
        fresh = False
    return Optimum(theta, loss, False, steps)


def with_optax(
    objective: Objective,
    theta: np.ndarray,
    optimizer: optax.GradientTransformation,
    max_steps: int,
    report: Report,
) -> Optimum:
    """The user's optimiser on the mean loss of an observation. Gives the best point seen."""
    optimizer = optax.with_extra_args_support(optimizer)
    count = np.sum(~np.isnan(objective.data.values))
    few = len(theta) <= FORWARD

    @jax.jit
    def update(gradient: Array, state: object, theta: Array, loss: Array) -> Any:
        def mean_loss(theta: Array) -> Any:
            return objective.loss(theta)[0] / count

        return optimizer.update(
            gradient, state, theta, value=loss, grad=gradient, value_fn=mean_loss
        )

    state = optimizer.init(jax.numpy.asarray(theta))
    best = Optimum(theta, np.inf, False, 0)
    best_local = None
    for steps in range(max_steps + 1):
        local: Any = objective.local(theta) if few else objective.slope(theta)
        loss, gradient = local[:2]
        report(loss)
        if loss < best.loss:
            best = Optimum(theta, loss, False, steps)
            best_local = local
        if not np.isfinite(loss) or few and _settled(local, slack=3):
            break
        change, state = update(gradient / count, state, theta, loss / count)
        theta = theta + np.asarray(change, float)
    if best_local is None:
        return best
    if few:
        return best._replace(converged=_settled(best_local, slack=20), steps=steps)
    misfit = np.mean(best_local[1] ** 2 / _diagonal(objective, best.theta))
    return best._replace(converged=bool(misfit < 0.05), steps=steps)
