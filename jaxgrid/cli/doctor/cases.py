"""The doctor's ensembles, each with an answer that is worked out here without jaxgrid.

Most are SIR among so many susceptibles that none run out. The infectious are then a branching
process, whose means solve a linear equation. What is timed is the same model with a whole epidemic,
which compiles nothing more.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxgrid as jg
from jaxgrid.space.base import Space

BETA = 0.5
ALPHA = 0.25
#: The susceptibles at each site of a branching process, and its first infectious.
PLENTY = 10**8
SEEDS = 2000
#: A rate of hops at which none of those susceptibles moves. Zero would be another program.
STILL = 1e-15
EARLY_TIMES = 0.5 * np.arange(1, 9)
WEEKS = 7.0 * np.arange(1, 9)


class Epidemic(NamedTuple):
    """The arguments of `simulate`."""

    model: jg.Model
    start: jg.Counts
    ts: np.ndarray
    until: str | None = None


class Measured(NamedTuple):
    """Some means over the replicas, their standard errors, and what they should be."""

    name: str
    mean: np.ndarray
    error: np.ndarray
    expected: np.ndarray


class Case(NamedTuple):
    """One kind of model."""

    known: Epidemic
    #: What the replicas of `known` are held to.
    estimates: Callable[[jg.Ensemble], list[Measured]]
    timed: Epidemic
    #: For one core.
    replicas: int


def _mean_of(name: str, values: np.ndarray, expected: float) -> Measured:
    """From one value for each replica."""
    error = values.std() / np.sqrt(len(values))
    return Measured(name, np.asarray(values.mean()), error, np.asarray(expected))


def _infectious(expected: np.ndarray) -> Callable[[jg.Ensemble], list[Measured]]:
    """Holds the infectious at the last time to their means: in all, and at each site."""

    def estimates(runs: jg.Ensemble) -> list[Measured]:
        mean = np.ravel(runs.mean["I"][-1])
        # A site that few reach may show no spread. Its count has at least Poisson's.
        variance = np.maximum(np.ravel(runs.var["I"][-1]), expected + 1 / runs.replicas)
        return [
            _mean_of("the infectious", runs.totals["I"][:, -1], expected.sum()),
            Measured("those at a site", mean, np.sqrt(variance / runs.replicas), expected),
        ]

    return estimates


def _branching_means(change: np.ndarray) -> np.ndarray:
    """The infectious at the last of `EARLY_TIMES`, if dI/dt = I @ (change - α)."""
    growth = change - ALPHA * np.eye(len(change))
    return SEEDS * scipy.linalg.expm(growth * EARLY_TIMES[-1])[0]


def _seeded(shape: tuple[int, ...], people: int, infectious: int) -> jg.Counts:
    """So many people at each site, and some infectious at the first."""
    ill = infectious * np.eye(1, int(np.prod(shape))).reshape(shape)
    return jg.Counts({"S": people - ill, "I": ill})


def _migrating(space: Space, hops: np.ndarray, mu: float, people: int, replicas: int) -> Case:
    """SIR on a space where, at μ = 1, each individual goes from x to y at the rate hops[x, y]."""
    leaving = np.diag(hops.sum(axis=1))
    expected = _branching_means(BETA * np.eye(len(hops)) + mu * (hops - leaving))
    only_the_ill_move = jg.sir(space, BETA, ALPHA, {"S": STILL, "I": mu, "R": mu})
    all_move = jg.sir(space, BETA, ALPHA, dict.fromkeys("SIR", mu))
    return Case(
        Epidemic(only_the_ill_move, _seeded(space.shape, PLENTY, SEEDS), EARLY_TIMES),
        _infectious(expected),
        Epidemic(all_move, _seeded(space.shape, people, 10), WEEKS),
        replicas,
    )


def _grid(side: int, mu: float, people: int, replicas: int) -> Case:
    """The unit square with closed edges, in which neighbours lie 1 / side apart."""
    along_one_axis = np.eye(side, k=1) + np.eye(side, k=-1)
    neighbours = np.kron(along_one_axis, np.eye(side)) + np.kron(np.eye(side), along_one_axis)
    return _migrating(jg.Grid((side, side)), side**2 * neighbours, mu, people, replicas)


def _network() -> Case:
    """Forty towns in a ring, with roads of unlike traffic to the next and to the seventh."""
    towns = np.eye(40)
    traffic = np.linspace(1, 2, 40)[:, None]
    hops = traffic * (np.roll(towns, 1, axis=1) + 0.3 * np.roll(towns, 7, axis=1))
    return _migrating(jg.Network(hops), hops, mu=0.1, people=200, replicas=128)


def _groups() -> Case:
    """Three ages of one size, in one town."""
    contacts = np.array([[1.0, 0.4, 0.1], [0.4, 0.6, 0.2], [0.1, 0.2, 0.3]])
    town = jg.sir(jg.WellMixed(), BETA, ALPHA)
    model = town.stratify("age", ["young", "adult", "old"], contacts)
    return Case(
        Epidemic(model, _seeded((3,), PLENTY, SEEDS), EARLY_TIMES),
        _infectious(_branching_means(BETA * contacts.T)),
        Epidemic(model, _seeded((3,), 1000, 10), WEEKS),
        replicas=1024,
    )


def _transfers() -> Case:
    """At one time, 30% of the infectious are isolated."""

    def isolating(at: float) -> jg.Model:
        isolation = jg.Transfer("I", "R", at=at, share=0.3)
        return jg.sir(jg.WellMixed(), BETA, ALPHA).extend(transfers={"isolation": isolation})

    return Case(
        Epidemic(isolating(at=1.25), _seeded((), PLENTY, SEEDS), EARLY_TIMES),
        _infectious(0.7 * _branching_means(np.array([[BETA]]))),
        Epidemic(isolating(at=17.5), _seeded((), 1000, 10), WEEKS),
        replicas=2048,
    )


def _until() -> Case:
    """One case's outbreak ends by itself with the chance α / β, or else is stopped at 100 cases."""
    model = jg.sir(jg.WellMixed(), BETA, ALPHA)
    epidemic = Epidemic(model, _seeded((), PLENTY, 1), 2 * WEEKS, "I == 0 or infection >= 100")

    def estimates(runs: jg.Ensemble) -> list[Measured]:
        has_ended = runs.totals["I"][:, -1] == 0
        # Left to itself it would reach millions.
        is_stopped = np.isfinite(np.asarray(runs.stopped_at)) & (
            runs.totals["infection"][:, -1] < 300
        )
        return [
            _mean_of("the chance of dying out", has_ended, ALPHA / BETA),
            _mean_of("the share that stopped in time", is_stopped, 1.0),
        ]

    return Case(epidemic, estimates, epidemic, replicas=8192)


def _mean_final_size(susceptible: int, infectious: int) -> float:
    """Of those who ever fall ill in one town, from the chain of its infections and recoveries."""
    people = susceptible + infectious
    # The chance that the epidemic passes through each number of infectious, at the present S.
    chance = np.eye(1, people + 2, infectious)[0]
    mean = 0.0
    for left in range(susceptible, -1, -1):
        infects = BETA * left / (BETA * left + ALPHA * people)
        for ill in range(people, 0, -1):
            chance[ill - 1] += (1 - infects) * chance[ill]
        mean += chance[0] * (people - left)
        chance = np.concatenate([[0, 0], infects * chance[1:-1]])
    return mean


def _one_town() -> Case:
    """A whole epidemic among 1,000 people."""
    epidemic = Epidemic(jg.sir(jg.WellMixed(), BETA, ALPHA), _seeded((), 1000, 10), 2 * WEEKS)

    def estimates(runs: jg.Ensemble) -> list[Measured]:
        return [_mean_of("the final size", runs.totals["R"][:, -1], _mean_final_size(990, 10))]

    return Case(epidemic, estimates, epidemic, replicas=8192)


#: On a GPU the largest grid's state no longer fits a block's shared memory.
CASES: dict[str, Callable[[], Case]] = {
    "one town": _one_town,
    "grid 8 x 8": lambda: _grid(8, mu=0.002, people=100, replicas=128),
    "network": _network,
    "groups": _groups,
    "transfers": _transfers,
    "until": _until,
    "grid 32 x 32": lambda: _grid(32, mu=0.001, people=1000, replicas=32),
    "grid 48 x 48": lambda: _grid(48, mu=0.0005, people=1000, replicas=32),
}
