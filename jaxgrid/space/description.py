"""A space as JSON values, and back: how a store and a saved system hold theirs."""

import numpy as np
import scipy.sparse

from jaxgrid.core.arrays import Description
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.network import Network
from jaxgrid.space.points import Points
from jaxgrid.space.stratified import Stratified
from jaxgrid.space.torus import Torus
from jaxgrid.space.well_mixed import WellMixed

BUILT_IN = {kind.__name__: kind for kind in (Grid, Network, Points, Torus, WellMixed)}


def description_of(space: Space) -> Description:
    """The name of a space's class, and its constructor's arguments."""
    return {"kind": type(space).__name__, "arguments": space.describe()}


def _derived_from(kind: type) -> dict[str, type]:
    """By name, every class that derives from one and has been imported."""
    derived = {}
    subclasses: list[type] = kind.__subclasses__()
    for subclass in subclasses:
        derived[subclass.__name__] = subclass
        derived.update(_derived_from(subclass))
    return derived


def space_from(description: Description) -> Space:
    """The inverse of `description_of`. A class of the user's own must have been imported."""
    kind = description["kind"]
    arguments = dict(description["arguments"])
    if kind == "Stratified":
        return Stratified(space_from(arguments["base"]), arguments["strata"])
    if kind == "Network":
        rates, targets, first_links = arguments["rates"]
        sites = len(first_links) - 1
        links = rates, np.array(targets, int), first_links
        arguments["rates"] = scipy.sparse.csr_array(links, (sites, sites))
    kinds = _derived_from(Space) | BUILT_IN
    if kind not in kinds:
        raise ValueError(f"The file is of a space {kind!r}; import its class before loading it.")
    return kinds[kind](**arguments)
