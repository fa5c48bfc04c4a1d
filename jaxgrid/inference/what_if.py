"""How a what-if model stands to the one that was held against the data."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxgrid.core import checks
from jaxgrid.model.model import Model
from jaxgrid.system.parameters.latent import RandomWalk
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.starts import Draws
from jaxgrid.system.unknowns import Role, Unknown


def check_same_cells(before: Model, after: Model) -> None:
    """Refuse a what-if model with other sites or groups."""
    is_alike = after.cells.shape == before.cells.shape and after.space.names == before.space.names
    if after.cells != before.cells and not is_alike:
        raise ValueError(f"model must have the sites and groups of the source, {before.cells!r}.")


def is_kept(name: str, before: Model, after: Model) -> bool:
    """Whether a what-if model leaves a parameter as it was."""
    if name not in after.values:
        return False
    return (
        after is before or after.parameters[name].described() == before.parameters[name].described()
    )


def _numbers(model: Model, whole: Unknown) -> np.ndarray | None:
    """All of a parameter's values, all of its times, or one constant of a walk, if it has such."""
    parameter = model.parameters.get(whole.target)
    if whole.role is Role.TIMES:
        found = parameter.times if isinstance(parameter, Timetable) else None
    elif whole.role is Role.WALK:
        found = getattr(parameter, whole.key) if isinstance(parameter, RandomWalk) else None
    else:
        found = parameter and parameter.fittable
    return None if found is None else np.asarray(found, float)


def _whole_of(entry: Unknown, target: str) -> Unknown:
    """The unknown that stands for all the numbers among which a fitted `entry` is."""
    suffix = {Role.TIMES: ".times", Role.WALK: f".{entry.key}"}.get(entry.role, "")
    return Unknown(target + suffix, entry.role, target, key=entry.key)


def _origins(
    estimates: np.ndarray, is_fitted: np.ndarray, numbers: np.ndarray
) -> Int[np.ndarray, " numbers"]:
    """For each of a what-if's numbers, the flat index of the estimate that it is, or -1.

    It is the one in its own place if that is equal. Otherwise it is any that is equal, as when a
    schedule gains a time, or its first value is made to hold on.
    """
    # A fit works in float32, so an estimate that has been through one is still the same.
    old, new = (x.astype(np.float32).ravel() for x in (estimates, numbers))
    candidates = np.flatnonzero(is_fitted & (old != 0))
    by_value = dict(zip(old[candidates].tolist(), candidates.tolist()))
    origins = np.array([by_value.get(number, -1) for number in new.tolist()], int)
    if estimates.shape == numbers.shape:
        in_place = np.where(is_fitted, np.arange(len(new)), -1)
        origins = np.where(old == new, in_place, origins)
    return origins


def within_changed_parameters(
    before: Model, after: Model, entries: Iterable[Unknown], draws: Mapping[str, np.ndarray]
) -> dict[Unknown, Float[np.ndarray, "draws ..."]]:
    """The fitted numbers that a what-if model keeps, inside the parameters that it changes.

    Parameters
    ----------
    before, after
        The model at the estimates, and the what-if.
    entries
        The fitted unknowns.
    draws
        By name, each draw's value of each of those.

    Returns
    -------
    dict
        For each such parameter, all of its numbers in each draw: the draw's own where the what-if
        has an estimate, and elsewhere the what-if's.
    """
    changed: dict[Unknown, list[Unknown]] = {}
    for entry in entries:
        if entry.role.is_of_the_model and not is_kept(entry.target, before, after):
            changed.setdefault(_whole_of(entry, entry.target), []).append(entry)

    found = {}
    for whole, own in changed.items():
        estimates = _numbers(before, whole)
        assert estimates is not None
        drawn = np.repeat(estimates[None], len(draws[own[0].name]), axis=0)
        is_fitted = np.zeros(estimates.shape, bool)
        for entry in own:
            is_fitted = np.asarray(entry.among(is_fitted, np.array(True)))
            drawn = np.stack([entry.among(*pair) for pair in zip(drawn, draws[entry.name])])
        drawn = drawn.reshape(len(drawn), -1)

        # One rate of migration may have become one for each compartment.
        is_split = whole.target == "mu" and "mu" not in after.values
        for target in after.system.movers if is_split else [whole.target]:
            heir = _whole_of(whole, target)
            numbers = _numbers(after, heir)
            if numbers is None:
                continue
            origins = _origins(estimates, is_fitted.ravel(), numbers)
            if (origins >= 0).any():
                rows = np.where(origins >= 0, drawn[:, origins], numbers.ravel())
                found[heir._replace(shape=numbers.shape)] = rows.reshape(-1, *numbers.shape)
    return found


def warn_of_first_guesses(guess: Model, fitted: Model, after: Model, names: Iterable[str]) -> None:
    """Say so if a what-if seems to be built on the model that was given to the fit.

    It then has the fitted parameters at their first guesses, and changes something else as well.
    """
    moved = [name for name in names if name in guess.values and not is_kept(name, guess, fitted)]
    if not moved:
        return
    at_guess = [name for name in moved if is_kept(name, guess, after)]
    is_otherwise_alike = all(
        is_kept(name, fitted, after) for name in fitted.values if name not in at_guess
    )
    changes_more = not is_otherwise_alike or set(after.keys) != set(fitted.keys)
    if at_guess and changes_more:
        checks.warn(
            f"model has the first guess of {', '.join(dict.fromkeys(at_guess))}, and not the "
            "estimate, so that is part of what changes. To keep the estimates, build the what-if "
            "from the fit's own .model."
        )


def restarting_walks(start: Draws, before: Model, after: Model) -> Draws:
    """Without the present values of the walks to which a what-if model gives another start."""
    latent = dict(start.latent)
    for name, walk in after.system.latents.items():
        old = before.system.latents.get(name)
        if old is None:
            continue
        has_moved = walk.wanders and not np.array_equal(walk.first, old.first)
        if has_moved or walk.wanders != old.wanders:
            latent.pop(name, None)
    return Draws(start.counts, start.per_site, latent=latent, _history=start.history)
