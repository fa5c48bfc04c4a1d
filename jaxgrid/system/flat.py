"""A system as one reaction network: a vector of counts, a sparse matrix of jumps, and their rates.

Each row of the table becomes many channels: one for each cell, or for a hop one for each link and
group.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.arrays import OnHost
from jaxgrid.formula.tree import Expression
from jaxgrid.space.base import Space
from jaxgrid.system.channels import Channel
from jaxgrid.system.initial import Initial
from jaxgrid.system.inputs import TIME, RateInputs
from jaxgrid.system.parameters.base import Parameter, in_cells
from jaxgrid.system.table import ChannelTable

#: About what a channel takes, in the stoichiometry and while that is built.
BYTES_A_CHANNEL = 100


class Journeys(NamedTuple):
    """The channels of one row: the cell that each leaves, and the cell that it reaches."""

    origins: Int[np.ndarray, " channels"]
    destinations: Int[np.ndarray, " channels"]


def _journeys_of(row: Channel, cells: Space) -> Journeys:
    """The channels of one row, among some cells."""
    every = np.arange(cells.size)
    if row.along is not None:
        origins = every[row.along.has_next(cells.size)]
        return Journeys(origins, origins + row.along.stride)
    by_site = every.reshape(cells.base.size, cells.groups)
    if row.travel:
        pairs = row.travel.pairs
        return Journeys(by_site[pairs.sources].ravel(), by_site[pairs.targets].ravel())
    if row.is_a_hop:
        links = cells.base.hops.tocoo()
        return Journeys(by_site[links.row].ravel(), by_site[links.col].ravel())
    return Journeys(every, every)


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
    is_continuous
        For each channel, whether it changes a continuous variable.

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
        table: ChannelTable,
        cells: Space,
        compartments: Mapping[str, Sequence[str]],
        tallies: Mapping[str, Sequence[str]],
        parameters: Mapping[str, Parameter],
        tables: Mapping[str, Space],
        initial: Initial,
    ) -> None:
        """`compartments` has the stages of each, and `tallies` the events that each counts."""
        self._table = table
        self._cells = cells
        self._parameters = parameters
        self._tables = tables
        self._mean_population = float(initial.per_site)
        self._latent = {name: np.mean(draws, axis=0) for name, draws in initial.latent.items()}

        # Each compartment's first stage, then the later stages, and then the tallies.
        self._counted = list(compartments)
        for stages in compartments.values():
            self._counted += stages[1:]
        variables = [*self._counted, *tallies]
        places = np.arange(len(variables) * cells.size).reshape(len(variables), *cells.shape)
        self.index: dict[str, np.ndarray] = {}
        for key in [*compartments, *tallies]:
            stages = compartments.get(key, [key])
            own = places[[variables.index(stage) for stage in stages]]
            self.index[key] = own if len(stages) > 1 else own.reshape(cells.shape)

        #: Where each stage and each event's tally begins in a state.
        self._firsts = {name: place * cells.size for place, name in enumerate(variables)}
        for key, events in tallies.items():
            self._firsts.update(dict.fromkeys(events, self._firsts[key]))

        first_counts = np.zeros((len(variables), cells.size))
        for name, draws in initial.in_stages(compartments).items():
            first_counts[variables.index(name)] = np.mean(draws, axis=0, dtype=np.float64)
        self.state = first_counts.ravel()

        self._journeys = [_journeys_of(row, cells) for row in table.channels]
        columns = [scipy.sparse.coo_array((len(self.state), 0), dtype=np.int64)]
        for row, journeys in zip(table.channels, self._journeys):
            columns.append(self._jumps_of(row, journeys))
        self.stoichiometry = scipy.sparse.hstack(columns, format="csc")
        sizes = [len(journeys.origins) for journeys in self._journeys]
        self.is_continuous = np.repeat([row.is_a_flow for row in table.channels], sizes)

    @staticmethod
    def check_size(table: ChannelTable, cells: Space) -> None:
        """Refuse a network with more channels than the memory holds."""
        channels = (len(table.channels) - len(table.hops)) * cells.size
        if table.hops:
            channels += len(table.hops) * cells.base.hops.nnz * cells.groups
        links = [len(row.travel.pairs.sources) for row in table.channels if row.travel]
        channels += sum(links) * cells.groups
        what = f"A network of {channels:,} channels"
        checks.fits_in_memory(what, BYTES_A_CHANNEL * channels, "Use fewer sites or groups.")

    def _jumps_of(self, row: Channel, journeys: Journeys) -> scipy.sparse.coo_array:
        """The columns of the stoichiometry for one row's channels."""
        channels = np.arange(len(journeys.origins))
        jumps = scipy.sparse.coo_array((len(self.state), len(channels)), dtype=np.int64)
        changes = (
            (row.source, journeys.origins, -1),
            (row.target, journeys.destinations, 1),
            (row.name, journeys.destinations, 1),
        )
        for variable, cells, change in changes:
            if variable is None or variable not in self._firsts:
                continue
            places = self._firsts[variable] + cells
            entries = np.full(len(channels), change), (places, channels)
            jumps = jumps + scipy.sparse.coo_array(entries, jumps.shape)
        return jumps

    def _rates_at(self, time: float) -> dict[str, Values]:
        """Each parameter's value at a time, and the time itself."""
        answers = {}
        for name, parameter in self._parameters.items():
            for label, part in parameter.parts(name).items():
                answers[label] = self._latent.get(label)
                if answers[label] is None:
                    answers[label] = part.on_host(label, time)
        by_cell = in_cells(self._parameters, answers, self._cells, self._tables)
        return by_cell | {TIME: time}

    def _share_by_link(self, rates: Mapping[str, Values]) -> np.ndarray:
        """For each link and group, the share of those who would leave its source that take it."""
        space = self._cells.base
        links = space.hops.tocoo()
        shares = links.data / np.where(links.data > 0, space.exit_rates[links.row], 1)
        if self._table.open_shares is not None:
            shares = shares * rates[self._table.open_shares]
        return shares.repeat(self._cells.groups)

    @staticmethod
    def _by_origin(row: Channel) -> Expression:
        """The factor of a channel's rate that is read in the cell which it leaves."""
        if row.travel:
            return row.valid_rate * row.at_risk
        return build.where(build.INSIDE, row.valid_rate, 0) if row.is_a_flow else row.propensity

    def _rates_by_row(self, state: ArrayLike, t: float, checked: bool) -> list[np.ndarray]:
        """The rates of each row's channels. If `checked`, NaN where a formula gives no rate."""
        values = np.asarray(state, np.float64)
        if values.shape != self.state.shape:
            raise ValueError(f"state must have shape {self.state.shape}, not {values.shape}.")
        if not np.isfinite(values).all():
            checks.finite("state", values)
        cells = self._cells
        # A solver's trial step may dip below zero, which must start no epidemic of its own.
        counts = dict(zip(self._counted, np.maximum(values, 0).reshape(-1, cells.size)))
        inside = cells.inside.ravel().astype(float)
        plain = OnHost(cells.base.size, tuple(cells.group_axes.values()))

        by_row = []
        with jax.enable_x64(True):  # for the user's own Python
            rates = self._rates_at(float(t))
            inputs = RateInputs(counts, rates, self._mean_population, inside, plain=plain)
            for row, journeys in zip(self._table.channels, self._journeys):
                propensity = np.asarray(self._by_origin(row)(inputs))
                if checked and row.can_break:
                    propensity = np.where(row.is_broken(inputs), np.nan, propensity)
                propensity = np.broadcast_to(propensity, cells.size)[journeys.origins]
                if row.is_a_hop:
                    propensity = propensity * self._share_by_link(rates)
                if row.travel:
                    weights = np.broadcast_to(
                        row.travel.weights(inputs), len(row.travel.pairs.sources)
                    )
                    pull = np.broadcast_to(row.travel.pull(inputs), cells.size)
                    propensity = (
                        propensity * weights.repeat(cells.groups) * pull[journeys.destinations]
                    )
                by_row.append(propensity)
        return by_row

    def propensities(self, state: ArrayLike, t: float) -> Float[np.ndarray, " channels"]:
        """Each channel's rate. One that is negative or no number raises `ValueError`.

        A channel that `is_continuous` makes no jumps. Its rate is a steady change, of either sign.

        Parameters
        ----------
        state
            A vector like `.state`.
        t
            The time, on the model's own clock.
        """
        by_row = self._rates_by_row(state, t, checked=True)
        for row, rates in zip(self._table.channels, by_row):
            is_broken = ~(np.isfinite(rates) & ((rates >= 0) | row.is_a_flow))
            if is_broken.any():
                raise ValueError(
                    f"The rate of {row.label!r} is negative or no number at t = {t:g}. Where a "
                    "formula could dip below zero, write max(0, ...)."
                )
        return np.concatenate([np.zeros(0), *by_row])

    def slope(self, state: ArrayLike, t: float) -> Float[np.ndarray, " state"]:
        """The mean-field equations: each count's rate of change.

        A formula that gives no rate counts as zero here, as in `solve`, since a solver also tries
        states that it then rejects.

        Parameters
        ----------
        state
            A vector like `.state`.
        t
            The time, on the model's own clock.
        """
        rates = np.concatenate([np.zeros(0), *self._rates_by_row(state, t, checked=False)])
        return self.stoichiometry @ rates

    def __repr__(self) -> str:
        counts, channels = self.stoichiometry.shape
        return (
            f"ReactionNetwork({counts:,} counts of {', '.join(self.index)}; {channels:,} channels)"
        )
