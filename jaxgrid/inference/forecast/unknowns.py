"""The unknowns of a fit as they go on into the future."""

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.levels import Level, Smooth
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.inference.what_if import (
    is_kept,
    within_changed_parameters,
)
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.unknowns import Role, Unknown


def carried(
    before: Model, inference: InferenceProblem, model: Model, thetas: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns that go on into the future. Where `model` has another value, that one holds."""

    def goes_on(role: Role, name: str) -> bool:
        if not role.is_of_the_model:
            return role is Role.NOISE
        return is_kept(name, before, model)

    old = inference.unknowns
    entries = tuple(entry for entry in old.entries if goes_on(entry.role, entry.target))
    index = np.array(
        [k for entry in entries for k in range(len(old.low))[old.slices[entry.name]]], int
    )
    scales = np.stack([old.low, old.high, old.unit])[:, index]
    columns = [thetas[:, index]]

    # These go on as they are, on a scale with no bounds and a unit of 1.
    within = within_changed_parameters(before, model, old.entries, old.values(thetas))
    for rows in within.values():
        columns.append(rows.reshape(len(rows), -1))
        own = np.repeat([[-np.inf], [np.inf], [1.0]], columns[-1].shape[1], axis=1)
        scales = np.hstack([scales, own])
    return Unknowns((*entries, *within), *scales), np.hstack(columns)


def _walked_on(
    level: Level, unknowns: Unknowns, thetas: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Each replica's entries of θ for a smooth unknown, with so many further knots."""
    assert isinstance(level.prior, Smooth)
    members = level.members(unknowns)
    flat = unknowns.flat(thetas)
    knots = flat[:, members].reshape(len(thetas), unknowns.entry(level.name).shape[0], -1)
    volatility = flat[:, unknowns.slices[level.spread], None]
    changes = rng.normal(size=(len(thetas), steps, knots.shape[2]))
    walks = volatility * np.sqrt(level.prior.every) * changes.cumsum(axis=1)
    later = level.own_scale(unknowns, level.normal_scale(unknowns, knots[:, -1:]) + walks)
    scale = unknowns.of_entry(members[0])
    return np.hstack([thetas[:, members], scale.theta_of(later).reshape(len(thetas), -1)])


def _lengthened(series: Series, every: float, steps: int) -> Series:
    """With so many further knots, at its last value."""
    times = np.append(series.times, series.times[-1] + every * np.arange(1, steps + 1))
    return Series(times, np.concatenate([series.values, series.values[-1:].repeat(steps, axis=0)]))


def _with_longer(
    future: InferenceProblem, rows: np.ndarray, entry: Unknown, own: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns and each replica's θ, with one unknown taken out and put last at a new size."""
    old = future.unknowns
    first = old.slices[entry.name].start
    is_other = ~old.among([entry])
    others = tuple(other for other in old.entries if other.name != entry.name)
    unknowns = Unknowns(others, old.low[is_other], old.high[is_other], old.unit[is_other])
    scale = old.low[first], old.high[first], old.unit[first]
    return unknowns.extended(entry, *scale), np.hstack([rows[:, is_other], own])


def walking_on(
    inference: InferenceProblem,
    thetas: np.ndarray,
    future: InferenceProblem,
    rows: np.ndarray,
    until: float,
    seed: int,
) -> tuple[InferenceProblem, np.ndarray]:
    """With each smooth unknown that goes on walking at random, in each replica, until a time.

    Parameters
    ----------
    inference, thetas
        What was fitted, and each replica's θ there.
    future, rows
        The scenario with the unknowns that are `carried`, and each replica's θ for those.
    until, seed
        The forecast's last time, and its seed.
    """
    for number, level in enumerate(inference.levels):
        if not isinstance(level.prior, Smooth):
            continue
        entry = inference.unknowns.entry(level.name)
        is_noise = entry.role is Role.NOISE
        goes_on = entry in future.unknowns.entries
        if not goes_on:
            checks.warn(
                f"model changes {level.name}, so that no longer walks on. To scale a smooth "
                "parameter and keep its uncertainty, multiply it by another in the rate's formula."
            )
            continue
        holder = future.noises[entry.key] if is_noise else future.model
        series = holder.values[entry.target]
        if until <= series.times[-1]:
            continue
        steps = len(level.prior.knots(series.times[-1], until)) - 1
        longer = {entry.target: _lengthened(series, level.prior.every, steps)}
        if is_noise:
            noise = future.noises[entry.key].replacing(**longer)
            future = future._replace(noises=future.noises | {entry.key: noise})
        else:
            future = future._replace(model=future.model.with_params(**longer))
        rng = np.random.default_rng(key_of(seed, 14, number))
        own = _walked_on(level, inference.unknowns, thetas, steps, rng)
        entry = entry._replace(shape=(entry.shape[0] + steps, *entry.shape[1:]))
        unknowns, rows = _with_longer(future, rows, entry, own)
        future = future._replace(unknowns=unknowns)
    return future, rows
