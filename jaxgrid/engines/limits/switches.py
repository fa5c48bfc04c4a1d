"""The limit from `Draws` in which a `Switch` is on for some and off for others.

The limits start from the mean of the draws, but a switch that is 2% on means nothing. So `solve`
sorts the draws by their switches, solves from the mean of each sort, and averages the results. What
needs a single path refuses such a start.
"""

import dataclasses

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.system.problem import Problem

#: The most settings of the switches that `solve` follows, one after another.
MOST_SETTINGS = 64


def _drawn_switches(problem: Problem) -> dict[str, Values]:
    """Each switch's values in the draws of the start."""
    latents = problem.system.latents
    drawn = problem.initial.latent.items()
    return {name: draws for name, draws in drawn if name in latents and latents[name].conditions}


def _mixed_switches(problem: Problem) -> dict[str, np.ndarray]:
    """Those that are known to differ between the draws."""
    drawn = _drawn_switches(problem)
    if checks.is_traced(drawn):
        return {}
    return {name: draws for name, draws in drawn.items() if np.ptp(draws, axis=0).any()}


def has_traced_mixture(problem: Problem) -> Values:
    """Whether a switch differs between draws that the host could not look at."""
    drawn = _drawn_switches(problem)
    is_mixed = False
    if checks.is_traced(drawn):
        for draws in drawn.values():
            is_mixed |= (draws != draws[0]).any()
    return is_mixed


def refuse_mixed_switches(problem: Problem) -> None:
    """Raise `ValueError` if the start's draws disagree on a switch."""
    mixed = _mixed_switches(problem)
    if mixed:
        name = next(iter(mixed))
        raise ValueError(
            f"The switch {name!r} is on in some of the start's draws and off in others, so they "
            "have no one limit. Keep the draws of one kind, or use jg.solve or jg.simulate."
        )


def by_setting(problem: Problem) -> list[tuple[float, Problem]]:
    """For each setting of the switches, its share of the draws and the problem from their mean."""
    mixed = _mixed_switches(problem)
    if not mixed:
        return [(1.0, problem)]
    settings = np.hstack([draws.reshape(len(draws), -1) for draws in mixed.values()])
    distinct, setting_of_draw = np.unique(settings, axis=0, return_inverse=True)
    if len(distinct) > MOST_SETTINGS:
        raise ValueError(
            f"The start's draws set the switches {', '.join(mixed)} in {len(distinct):,} ways, and "
            f"solve follows at most {MOST_SETTINGS}. Use jg.simulate."
        )
    initial = problem.initial
    assert initial.draws is not None
    parts = []
    for setting in range(len(distinct)):
        chosen = setting_of_draw.ravel() == setting
        latent = {name: draws[chosen].mean(axis=0) for name, draws in initial.latent.items()}
        own = dataclasses.replace(initial, expected=initial.draws[chosen].mean(axis=0), latent={})
        parts.append((chosen.mean(), dataclasses.replace(problem, initial=own, latent=latent)))
    return parts
