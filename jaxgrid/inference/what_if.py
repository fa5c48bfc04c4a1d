"""How a what-if model stands to the one that was held against the data."""

import numpy as np

from jaxgrid.model.model import Model
from jaxgrid.model.starts import Draws


def check_same_cells(before: Model, after: Model) -> None:
    """Refuse a what-if model with other sites or groups."""
    is_alike = after.cells.shape == before.cells.shape and after.space.names == before.space.names
    if after.cells != before.cells and not is_alike:
        raise ValueError(f"model must have the sites and groups of the source, {before.cells!r}.")


def is_kept(name: str, before: Model, after: Model) -> bool:
    """Whether a what-if model leaves a parameter as it was."""
    if name not in after.values:
        return False
    return (
        after is before or after.parameters[name].described() == before.parameters[name].described()
    )


def restarting_walks(start: Draws, before: Model, after: Model) -> Draws:
    """Without the present values of the walks to which a what-if model gives another start."""
    latent = dict(start.latent)
    for name, walk in after.latents.items():
        old = before.latents.get(name)
        if old is None:
            continue
        has_moved = walk.wanders and not np.array_equal(walk.first, old.first)
        if has_moved or walk.wanders != old.wanders:
            latent.pop(name, None)
    return Draws(start.counts, start.per_site, latent=latent, _history=start.history)
