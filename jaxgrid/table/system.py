"""`System`: what `Model.compile` gives."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.space.base import Space
from jaxgrid.table.flat import ReactionNetwork
from jaxgrid.table.initial import AnyStart
from jaxgrid.table.rows import ChannelRow, Variable


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A model's variables and channels as plain data. `Model.compile` makes one.

    Hops, ageing and stages are channels like any other. The engines take the model, and not this.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> towns = jg.Network([[0, 1], [1, 0]])
    >>> jg.sir(towns, beta=0.5, alpha=0.25, mu={"I": 0.01}).compile()
    System(5 variables and 3 kinds of channel, on Network(2 sites, 2 one-way links))
    """

    #: The sites, with the axes of any groups after their own.
    cells: Space
    #: As the user named them. Their first stages are the first of the variables.
    compartments: tuple[str, ...]
    variables: tuple[Variable, ...]
    channels: tuple[ChannelRow, ...]
    #: The parameters' values and the weights of sums, which trees read by their place here.
    arrays: tuple[np.ndarray, ...]
    #: The compartments that N counts.
    in_mean_population: tuple[str, ...]
    #: The flat shape of each switch, walk and supply that a start may give a value.
    latent_sizes: Mapping[str, tuple[int, ...]]
    #: In words, each part of the model that is no channel: transfers, switches, walks and noise.
    beyond_channels: tuple[str, ...]

    def flatten(self, start: AnyStart) -> ReactionNetwork:
        """The system as one reaction network in NumPy and float64, for an algorithm of your own.

        Each hop along a link and each step of ageing is a channel. Nothing is compiled. Transfers
        and noise are left out, and switches and walks keep the start's values, with a warning.

        Parameters
        ----------
        start
            A `Counts`, `Densities` or `Draws`. It gives the first state, and N.
        """
        checks.instance("start", start, AnyStart, "a jg.Counts, a jg.Densities or a jg.Draws")
        if checks.is_traced(start):
            raise TypeError("flatten runs on the host, and its start cannot be traced.")
        ReactionNetwork.check_size(self.channels, self.cells)
        initial = start.laid_on(self)
        if self.beyond_channels:
            checks.warn(
                "A flat network has channels alone, so it leaves out "
                f"{', '.join(self.beyond_channels)}. jg.simulate and jg.solve run the whole model."
            )
        return ReactionNetwork(self.variables, self.channels, self.arrays, self.cells, initial)

    def __repr__(self) -> str:
        return (
            f"System({len(self.variables):,} variables and {len(self.channels):,} kinds of "
            f"channel, on {self.cells!r})"
        )
