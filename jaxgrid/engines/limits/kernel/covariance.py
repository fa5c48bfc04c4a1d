"""The linear noise approximation's covariance of weighted sums, from the kernel's adjoint.

A jump changes each sum by the adjoint after it less the adjoint before. So the covariance is the
integral over time of each channel's rate times the products of those changes (van Kampen, 1992).
It is taken by the trapezoidal rule, on legs that are halved until it has settled.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.limit import KernelLimit
from jaxgrid.engines.limits.kernel.on_host import directions_for
from jaxgrid.engines.limits.linear_noise import covariance_of_the_start
from jaxgrid.formula.tree import Kind, names
from jaxgrid.system.channels import Channel
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Steps

#: It has settled once halving the legs changes no variance by this share. The error is then far
#: smaller, since the two results are extrapolated.
SETTLED = 0.02
#: It gives up where the adjoint would take more memory than this.
MOST_BYTES = 2**28

Covariance = Float[np.ndarray, "sums sums"]
#: A value for each leg, sum and cell; and one that is the same for all sums.
BySum = Float[np.ndarray, "sums legs cells"]
ByLeg = Float[np.ndarray, "legs cells"]


def _gram(jumps: ByLeg, changes: BySum) -> Covariance:
    """Σ jumps × the product of two sums' changes, for each pair of sums."""
    flat = changes.reshape(len(changes), -1)
    return (flat * jumps.ravel()) @ flat.T


def _on_average(inputs: values.Inputs, name: str) -> ByLeg:
    """A parameter's mean over each leg. One that never changes has one row."""
    first = np.atleast_2d(inputs[name])
    return (first + inputs.get(values.at_the_end(name), first)) / 2


def _rate_of(channel: Channel, problem: Problem, inputs: values.Inputs) -> ByLeg:
    """That of a hop or of ageing, which reads one parameter."""
    (name,) = names(channel.rate, Kind.PARAMETER)
    counts = problem.initial.expected
    rows = [channel.rate(problem.rate_inputs(counts, {name: x})) for x in _on_average(inputs, name)]
    return np.stack(rows)


def _noises(
    problem: Problem,
    inputs: values.Inputs,
    exposure: Float[np.ndarray, "compartments legs cells"],
    tallies: Float[np.ndarray, "events legs cells"],
    adjoint: Float[np.ndarray, "sums legs rows cells"],
) -> Iterator[Covariance]:
    """Each channel's part, were the adjoint as given throughout each leg.

    `exposure` is the time that all in a compartment spend in a leg, and `tallies` its events.
    """
    system = problem.system
    of_row = dict(zip(system.state_keys, np.moveaxis(adjoint, 2, 0)))
    for event, happened in zip(system.events, tallies):
        gained = 0 if event.target is None else of_row[event.target]
        lost = 0 if event.source is None else of_row[event.source]
        yield _gram(happened, of_row[event.name] + gained - lost)

    time_in = dict(zip(system.compartments, exposure))
    for channel in system.ageings.values():
        assert channel.along is not None and channel.source is not None
        own = of_row[channel.source]
        jumps = _rate_of(channel, problem, inputs) * time_in[channel.source]
        yield _gram(jumps, channel.along.onward(own, -1) - own)

    links = system.space.hops.tocoo()
    groups = system.cells.groups
    sources, targets = ((end[:, None] * groups + np.arange(groups)).ravel() for end in links.coords)
    open_shares = system.table.open_shares
    rates = links.data * (1 if open_shares is None else _on_average(inputs, open_shares))
    for compartment, channel in system.hops.items():
        own = of_row[compartment]
        going = _rate_of(channel, problem, inputs) * time_in[compartment]
        jumps = going[:, sources] * rates.repeat(groups, axis=-1)
        yield _gram(jumps, own[..., targets] - own[..., sources])


def _on_some_legs(
    problem: Problem, limit: KernelLimit, steps: Steps, weights: np.ndarray, moving: frozenset[str]
) -> Covariance:
    """The covariance by the trapezoidal rule on these legs."""
    people = len(problem.system.compartments)
    legs = len(steps.pieces.length)
    run = limit.on_the_host(problem, for_derivative=True, steps=steps)
    slopes, at_the_ends = run.backwards(weights, moving, directions_for(run.program, len(weights)))
    records, _ = run._replace(stops=np.arange(legs) + 1).values()

    # A leg begins with the adjoint of the last one's end, less the weights of any output there.
    of_the_start = slopes[values.START].reshape(len(weights), people, -1)
    beyond = at_the_ends[:, :, :people].copy()
    beyond[:, steps.stops - 1] -= weights[:, :, :people]
    at_the_beginnings = at_the_ends.copy()
    at_the_beginnings[:, 0, :people] = of_the_start
    at_the_beginnings[:, 1:, :people] = beyond[:, :-1]

    counts = np.concatenate([problem.initial.expected[:, None], records[:people]], axis=1)
    exposure = (counts[:, 1:] + counts[:, :-1]) / 2 * steps.pieces.length[:, None]
    covariance = covariance_of_the_start(problem.initial, of_the_start.swapaxes(0, 1))
    for adjoint in (at_the_beginnings, at_the_ends):
        for noise in _noises(problem, run.inputs, exposure, records[people:], adjoint):
            covariance = covariance + noise / 2
    return covariance + np.zeros((len(weights),) * 2)


def covariance_of_sums(
    problem: Problem,
    limit: KernelLimit,
    weights: Float[np.ndarray, "sums outputs rows cells"],
    moving: frozenset[str],
) -> Covariance | None:
    """The covariance of some weighted sums of the states. None if that needs too much memory.

    Parameters
    ----------
    problem, limit
        A run that the limit serves on the host.
    weights
        Of the counts at each output, and of the events since the one before.
    moving
        Any inputs. The kernel that takes derivatives in those is used, and so need not be compiled.
    """
    system = problem.system
    _, report = limit.on_the_host(problem, for_derivative=True).values()
    longest = max(problem.timeline.span / max(2 * report.steps, 1), 1e-300)
    numbers = 4 * len(system.state_keys) * system.cells.size
    numbers += 3 * system.space.hops.nnz * system.cells.groups * bool(system.hops)
    most_legs = MOST_BYTES // (8 * numbers * len(weights))
    if 2 * (2 * report.steps + problem.timeline.stops[-1]) > most_legs:
        return None

    steps = problem.timeline.steps(longest, most_legs, remedy="")
    coarse = _on_some_legs(problem, limit, steps, weights, moving)
    while 2 * len(steps.pieces.length) <= most_legs:
        steps = steps.split(np.full(len(steps.pieces.length), 2), most_legs, remedy="")
        fine = _on_some_legs(problem, limit, steps, weights, moving)
        if not np.any(abs(np.diag(fine - coarse)) > SETTLED * np.diag(fine)):
            return fine + (fine - coarse) / 3
        coarse = fine
    return None
