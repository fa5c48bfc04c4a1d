"""The warning for a network whose sites are linked, and a model that leaves them apart."""

from collections.abc import Collection

from jaxgrid.core import checks
from jaxgrid.formula.tree import is_local
from jaxgrid.model.model import Model
from jaxgrid.space.network import Network


def warn_of_idle_links(model: Model, varied: Collection[str] = ()) -> None:
    """`varied` names the parameters whose values in the model will be replaced."""
    if not (isinstance(model.space, Network) and model.space.rates.nnz):
        return
    for name in model.movers:
        parameter = model.parameters[name]
        if name in varied or checks.is_traced(parameter) or parameter.extent.high > 0:
            return
    rules = [event.contact for event in model.events if event.contact]
    at_a_distance = any(rule.links_sites for rule in rules)
    if not at_a_distance and all(map(is_local, model.formulas.trees.values())):
        checks.warn(
            "Nothing uses the network's links, so each site has an epidemic of its own. Give mu "
            "for people to move along them, or a contact rule such as jg.Commuting."
        )
