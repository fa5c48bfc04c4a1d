"""What a run hands on to another that continues it."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values

#: An instant this close to an output, for its size, is meant to be that time.
SAME = 2e-7


class History(NamedTuple):
    """What a restart must know of the run that it continues."""

    #: That run's `t0`, from which latent values are renewed.
    origin: Values
    #: Where it stopped.
    time: Values
    #: By name, whether a transfer or a switch has had its turn at that time.
    settled: Mapping[str, Values]
    #: The date of its time 0, in days since 1970, if it had dates.
    epoch: Values = None

    def goes_on_at(self, t0: Values) -> bool:
        """Whether a run from `t0` takes up where this one stopped."""
        return checks.is_traced(self.time, t0) or abs(self.time - t0) <= SAME * abs(t0)


def origin_of(history: History | None, t0: Numbers) -> Numbers:
    """The time from which a run's latent values are renewed."""
    return history.origin if history and history.goes_on_at(t0) else t0
