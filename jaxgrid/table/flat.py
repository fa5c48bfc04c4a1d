"""A system as one reaction network: a vector of counts, a sparse matrix of jumps, and their rates.

Each row of the table becomes many channels: one for each cell, or for a hop one for each link and
group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxgrid.core import checks
from jaxgrid.space.base import Space
from jaxgrid.table.initial import Initial
from jaxgrid.table.on_host import Moment, shape_of_cells
from jaxgrid.table.rows import AlongLinks, ChannelRow, ToTheNextGroup, Variable

#: About what a channel takes, in the stoichiometry and while that is built.
BYTES_A_CHANNEL = 100


class Journeys(NamedTuple):
    """The channels of one row: the cell that each leaves, and the cell that it reaches."""

    origins: Int[np.ndarray, " channels"]
    destinations: Int[np.ndarray, " channels"]


def _journeys_of(row: ChannelRow, shape: tuple[int, ...]) -> Journeys:
    """Those of a row, among cells of some shape."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    match row.displacement:
        case ToTheNextGroup(axis):
            all_but_the_last = np.delete(cells, -1, 1 + axis)
            all_but_the_first = np.delete(cells, 0, 1 + axis)
            return Journeys(all_but_the_last.ravel(), all_but_the_first.ravel())
        case AlongLinks(links):
            return Journeys(cells[links.sources].ravel(), cells[links.targets].ravel())
    return Journeys(cells.ravel(), cells.ravel())


def _jumps_of(row: ChannelRow, journeys: Journeys, cells: int, size: int) -> scipy.sparse.coo_array:
    """The columns of the stoichiometry for one row's channels, in a state of some `size`."""
    channels = np.arange(len(journeys.origins))
    jumps = scipy.sparse.coo_array((size, len(channels)), dtype=np.int64)
    changes = (
        (row.source, journeys.origins, -1),
        (row.target, journeys.destinations, 1),
        (row.tally, journeys.destinations, 1),
    )
    for variable, where, change in changes:
        if variable is not None:
            entries = np.full(len(channels), change), (variable * cells + where, channels)
            jumps = jumps + scipy.sparse.coo_array(entries, jumps.shape)
    return jumps


def _stages_by_key(variables: Sequence[Variable]) -> dict[str, list[int]]:
    """For each compartment or tally, the places of its one or more variables."""
    stages: dict[str, list[int]] = {}
    for place, variable in enumerate(variables):
        stages.setdefault(variable.key, []).append(place)
    return stages


class ReactionNetwork:
    """A system and its start, written out in NumPy and float64. `System.flatten` makes one.

    Attributes
    ----------
    state
        The expected start, as one vector.
    index
        For each compartment and tally, where it lies in a state: integers in the shape of its
        field, with a first axis of stages if it has any.
    stoichiometry
        A sparse matrix of the state by the channels: what one jump of each does to each count.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> system = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25).compile()
    >>> network = system.flatten(jg.Counts({"S": 900, "I": 100}))
    >>> network.propensities(network.state, 0.0).tolist()
    [45.0, 25.0]
    >>> float(network.slope(network.state, 0.0)[network.index["I"]])
    20.0
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        rows: Sequence[ChannelRow],
        arrays: Sequence[np.ndarray],
        cells: Space,
        initial: Initial,
    ) -> None:
        self._rows = rows
        self._arrays = arrays
        self._cells = cells
        self._shape = shape_of_cells(cells)
        self._mean_population = float(initial.per_site)
        self._held = {key: self._mean_of(draws) for key, draws in initial.latent.items()}

        places = np.arange(len(variables) * cells.size).reshape(len(variables), *cells.shape)
        self.index: dict[str, np.ndarray] = {}
        for key, stages in _stages_by_key(variables).items():
            own = places[stages]
            self.index[key] = own if len(stages) > 1 else own.reshape(cells.shape)
        self.state = self._expected_start(variables, initial)

        self._journeys = [_journeys_of(row, self._shape) for row in rows]
        columns = [scipy.sparse.coo_array((len(self.state), 0), dtype=np.int64)]
        for row, journeys in zip(rows, self._journeys):
            columns.append(_jumps_of(row, journeys, cells.size, len(self.state)))
        self.stoichiometry = scipy.sparse.hstack(columns, format="csc")

    @staticmethod
    def check_size(rows: Sequence[ChannelRow], cells: Space) -> None:
        """Refuse a network with more channels than the memory holds."""
        channels = 0
        for row in rows:
            if isinstance(row.displacement, AlongLinks):
                channels += len(row.displacement.links.sources) * cells.groups
            else:
                channels += cells.size
        what = f"A network of {channels:,} channels"
        checks.fits_in_memory(what, BYTES_A_CHANNEL * channels, "Use fewer sites or groups.")

    def _mean_of(self, draws: ArrayLike) -> np.ndarray:
        """The mean of a start's latent values, which are one number or one for each cell."""
        mean = np.mean(np.asarray(draws, np.float64), axis=0)
        if mean.size == self._cells.size:
            return mean.reshape(self._shape)
        return mean.reshape(-1, *[1] * (len(self._shape) - 1))

    def _expected_start(self, variables: Sequence[Variable], initial: Initial) -> np.ndarray:
        """The mean over the start's draws, with every tally at zero."""
        compartments = list(_stages_by_key(variables).items())[: len(initial.expected)]
        names = {key: [variables[place].name for place in own] for key, own in compartments}
        draws = initial.in_stages(names)
        state = np.zeros((len(variables), self._cells.size))
        for place, variable in enumerate(variables):
            if variable.name in draws:
                state[place] = np.asarray(draws[variable.name], np.float64).mean(axis=0)
        return state.ravel()

    def _rates_by_row(self, state: ArrayLike, t: float) -> list[np.ndarray]:
        """The rates of each row's channels, whatever they come to."""
        counts = np.asarray(state, np.float64)
        if counts.shape != self.state.shape:
            raise ValueError(f"state must have shape {self.state.shape}, not {counts.shape}.")
        if not np.isfinite(counts).all():
            checks.finite("state", counts)
        # A solver's trial step may dip below zero, which must start no epidemic of its own.
        counts = np.maximum(counts, 0).reshape(-1, *self._shape)
        moment = Moment(
            self._arrays, self._cells, counts, float(t), self._mean_population, self._held
        )
        by_row = []
        for row, journeys in zip(self._rows, self._journeys):
            rates = moment.in_every_cell(row.propensity).ravel()[journeys.origins]
            if isinstance(row.displacement, AlongLinks):
                weights = moment.value(row.displacement.weights)
                rates = rates * weights.repeat(self._cells.groups)
            by_row.append(rates)
        return by_row

    def propensities(self, state: ArrayLike, t: float) -> Float[np.ndarray, " channels"]:
        """Each channel's rate. One that is negative or no number raises `ValueError`.

        Parameters
        ----------
        state
            A vector like `.state`.
        t
            The time, on the model's own clock.
        """
        by_row = self._rates_by_row(state, t)
        for row, rates in zip(self._rows, by_row):
            is_broken = ~(np.isfinite(rates) & (rates >= 0))
            if is_broken.any():
                raise ValueError(
                    f"The rate of {row.label} is {rates[is_broken][0]:g} at t = {t:g}. Where a "
                    "formula could dip below zero, write max(0, ...)."
                )
        return np.concatenate([np.zeros(0), *by_row])

    def slope(self, state: ArrayLike, t: float) -> Float[np.ndarray, " state"]:
        """The mean-field equations: each count's rate of change.

        No rate is checked here, since a solver also tries states that it then rejects.

        Parameters
        ----------
        state
            A vector like `.state`.
        t
            The time, on the model's own clock.
        """
        rates = np.concatenate([np.zeros(0), *self._rates_by_row(state, t)])
        return self.stoichiometry @ rates

    def __repr__(self) -> str:
        counts, channels = self.stoichiometry.shape
        return (
            f"ReactionNetwork({counts:,} counts of {', '.join(self.index)}; {channels:,} channels)"
        )
