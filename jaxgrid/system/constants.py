"""A system whose formulas hold no numbers: each has become a parameter.

Compiled code depends on the formulas and not on the parameters' values. So after this, a model that
differs only in a number, such as `"0.02 * I"` for `"0.03 * I"`, compiles nothing.
"""

import dataclasses
import functools

import numpy as np

from jaxgrid.core.names import internal
from jaxgrid.formula import build
from jaxgrid.formula.exact import in_two_parts
from jaxgrid.formula.tree import Call, Expression, Number, Rewriter
from jaxgrid.system.system import System
from jaxgrid.system.table import ChannelTable


class NumberNamer:
    """Rewrites trees with a new parameter in the place of each number, named by its place.

    Parameters
    ----------
    prefix
        What its names begin with.

    Attributes
    ----------
    values
        Those of the new parameters so far.
    """

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.values: dict[str, np.float64] = {}
        self.rewrite = Rewriter(self._replacement)

    def _parameter(self, number: Expression) -> Expression:
        """A new parameter with a number's value."""
        assert isinstance(number, Number)
        name = internal(f"{self._prefix} {len(self.values)}")
        self.values[name] = np.float64(number.value)
        return build.parameter(name)

    def _replacement(self, node: Expression) -> Expression | None:
        """For a number, its parameter; or the sum of two, if float32 could not hold it."""
        if not isinstance(node, Number):
            return None
        parts = in_two_parts(node)
        if isinstance(parts, Call):
            return Call("+", tuple(map(self._parameter, parts.operands)))
        return self._parameter(node)


@functools.lru_cache(maxsize=8)
def _without_numbers(table: ChannelTable) -> tuple[ChannelTable, dict[str, np.float64]]:
    """A table whose formulas hold no numbers, and the values of its new parameters."""
    namer = NumberNamer("constant of a rate")
    channels = tuple(channel.rewritten(namer.rewrite) for channel in table.channels)
    return ChannelTable(channels), namer.values


def with_numbers_as_parameters(system: System) -> System:
    """A system that has the same law, and no number in any formula."""
    table, of_rates = _without_numbers(system.table)
    namer = NumberNamer("constant")
    reports = []
    for output in system.reports:
        reports.append(output._replace(formula=namer.rewrite(output.formula)))
    moves = tuple(transfer.rewritten(namer.rewrite) for transfer in system.moves)
    switches = tuple(switch.rewritten(namer.rewrite) for switch in system.switches)
    return dataclasses.replace(
        system,
        table=table,
        moves=moves,
        switches=switches,
        reports=tuple(reports),
        values=system.values | of_rates | namer.values,
    )
