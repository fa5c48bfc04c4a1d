"""The warning for a network whose sites are linked, and a model that leaves them apart."""

from collections.abc import Collection

from jaxgrid.core import checks
from jaxgrid.formula.tree import uses
from jaxgrid.space.network import Network
from jaxgrid.system.system import System


def warn_of_idle_links(system: System, varied: Collection[str] = ()) -> None:
    """`varied` names the parameters whose values in the system will be replaced."""
    if not (isinstance(system.space, Network) and system.space.rates.nnz):
        return
    for name in system.movers:
        parameter = system.parameters[name]
        if name in varied or checks.is_traced(parameter) or parameter.extent.high > 0:
            return
    at_a_distance = any(row.links_sites for row in system.table.changes) or system.movements
    through_a_formula = any(uses(tree, "total", "@") for tree in system.table.trees)
    if not (at_a_distance or through_a_formula):
        checks.warn(
            "Nothing uses the network's links, so each site has an epidemic of its own. Give mu "
            "for people to move along them, or a contact rule such as jg.Commuting."
        )
