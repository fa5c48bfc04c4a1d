"""The warning for a matrix of contacts that does not fit the start's populations."""

from collections.abc import Sequence

import numpy as np

from jaxgrid.core import checks

#: The share of all meetings that may lack their counterpart.
MOST_UNMATCHED = 0.25


def warn_unless_reciprocal(
    axis: str, groups: Sequence[str], matrix: np.ndarray, people: np.ndarray
) -> None:
    """Group a's meetings with b are b's with a, so N_a C[a, b] should be near N_b C[b, a].

    Parameters
    ----------
    axis, groups
        The names of the axis and of its groups.
    matrix
        C, the contacts of one member of each group with each group.
    people
        N, how many each group has.
    """
    present = people > 0
    meetings = (people[:, None] * matrix)[np.ix_(present, present)]
    excess = meetings - meetings.T
    if np.abs(excess).sum() <= MOST_UNMATCHED * meetings.sum():
        return
    a, b = np.unravel_index(np.argmax(excess), excess.shape)
    names = np.array(groups)[present]
    first = repr(str(names[a]))
    second = repr(str(names[b]))
    checks.warn(
        f"The contact matrix of {axis!r} is far from reciprocal for the start's "
        f"populations: {first} has {meetings[a, b]:,.4g} contacts with {second}, and {second} "
        f"has {meetings[b, a]:,.4g} with {first}. contacts[a, b] is how many of b one member "
        "of a meets. Is it transposed, or from another population?"
    )
