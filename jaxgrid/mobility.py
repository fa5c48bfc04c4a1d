"""Flows between sites from their populations and distances, where nobody has counted them.

Each function gives a matrix of flows from the row's site to the column's, with zeros on its
diagonal. It suits a `Hop`, a `Network` or `Commuting.from_flows`. Only the shape of the flows is
given: divide each row by its population for rates of one individual, and fit their scale.
"""

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import as_field

__all__ = ["gravity", "radiation"]

Flows = Float[np.ndarray, "sites sites"]


def _people_and_distances(space: Space, population: object) -> tuple[np.ndarray, np.ndarray]:
    """Each site's population, and the distances between the sites."""
    checks.instance("space", space, Space, "a space with positions, such as jg.Points(...)")
    if not space.shape:
        raise ValueError("space has one site, so there are no flows between sites.")
    what = f"A matrix of flows between {space.size:,} sites"
    checks.fits_in_memory(what, 64 * space.size**2, "Use fewer sites.")
    people = as_field("population", labels.kept("population", population), space)
    people = checks.non_negative("population", np.where(space.inside, people, 0))
    return np.ravel(people), space.distances()


def gravity(
    space: Space,
    population: object,
    distance: float = 2,
    origin: float = 1,
    destination: float = 1,
) -> Flows:
    """The gravity law: from i to j flow P_i^origin × P_j^destination / d_ij^distance.

    Parameters
    ----------
    space
        Any space whose sites have positions.
    population
        P: a number for each site, in order or by label.
    distance, origin, destination
        The exponents of the distance and of the two populations.

    Returns
    -------
    numpy.ndarray
        Of shape (sites, sites).

    Examples
    --------
    >>> import jaxgrid as jg
    >>> gravity(jg.Points([0.0, 2.0]), [10, 100]).tolist()
    [[0.0, 250.0], [250.0, 0.0]]
    """
    exponents = {"distance": distance, "origin": origin, "destination": destination}
    for name, exponent in exponents.items():
        checks.finite(name, exponent)
    people, distances = _people_and_distances(space, population)
    np.fill_diagonal(distances, 1.0)
    together = np.argwhere(distances == 0)
    if len(together) and distance > 0:
        names = space.names or range(space.size)
        first, second = (names[site] for site in together[0].tolist())
        raise ValueError(
            f"The sites {first!r} and {second!r} are at one place, so gravity between them has no "
            "limit. Join them, or move one."
        )
    is_occupied = people > 0
    sending, drawing = (
        np.where(is_occupied, np.where(is_occupied, people, 1.0) ** exponent, 0)
        for exponent in (origin, destination)
    )
    flows = np.outer(sending, drawing) / distances**distance
    np.fill_diagonal(flows, 0)
    return flows


def radiation(space: Space, population: object) -> Flows:
    """The radiation law (Simini, González, Maritan and Barabási, 2012), which has no constants.

    From i to j flow P_i × P_i P_j / ((P_i + s)(P_i + P_j + s)), where s is the population of the
    other sites that are no further from i than j is.

    Parameters
    ----------
    space
        Any space whose sites have positions.
    population
        P: a number for each site, in order or by label.

    Returns
    -------
    numpy.ndarray
        Of shape (sites, sites).

    Examples
    --------
    >>> import jaxgrid as jg
    >>> radiation(jg.Points([0.0, 1.0, 3.0]), [100, 100, 200])[0].tolist()
    [0.0, 50.0, 25.0]
    """
    people, distances = _people_and_distances(space, population)
    flows = np.zeros_like(distances)
    for site in np.flatnonzero(people):
        nearest_first = np.argsort(distances[site])
        as_near = np.searchsorted(distances[site, nearest_first], distances[site], side="right")
        with_both = np.cumsum(people[nearest_first])[as_near - 1]
        without_the_destination = np.maximum(with_both - people, people[site])
        flows[site] = people[site] ** 2 * people / (without_the_destination * with_both)
    np.fill_diagonal(flows, 0)
    return flows
