"""What each of a system's parameters is laid on, and which values it may take."""

import dataclasses
from typing import Any

from jaxgrid.core import checks
from jaxgrid.space.base import Space
from jaxgrid.space.labels import as_frame
from jaxgrid.space.well_mixed import Entries
from jaxgrid.system.parameters.constant import as_parameter


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place of one parameter in a system."""

    name: str
    #: What its entries are, where they are no cells: those of a contact matrix, say.
    entries: Entries | None = None
    #: Whether it may be negative, as one may that occurs only inside formulas.
    is_signed: bool = False
    #: Whether it must be above zero, as a kernel's keyword must.
    is_positive: bool = False
    #: Whether it must be the same at every site, as a rate of migration must.
    is_alike_at_all_sites: bool = False
    #: What it is the share of, in words, if it cannot pass 1.
    share_of: str | None = None

    def laid(self, given: object, cells: Space) -> Any:
        """A user's value as a system keeps it, checked."""
        if self.entries is not None and len(self.entries.shape) == 2:
            given = as_frame(given)
        space = cells if self.entries is None else self.entries
        value = as_parameter(given).laid_on(self.name, space, self.is_signed)
        parameter = as_parameter(value)
        if self.is_alike_at_all_sites and parameter.is_field:
            raise ValueError(
                f"{self.name} must be the same at every site; "
                "for migration that differs from place to place use a jg.Network."
            )
        if self.is_positive:
            checks.positive(f"the kernel's parameter {self.name}", value)
        if self.share_of is not None:
            highest = parameter.extent.high
            if not checks.is_traced(highest) and highest > 1:
                raise ValueError(f"{self.name} is {self.share_of}, so at most 1, not {highest:g}.")
        return value
