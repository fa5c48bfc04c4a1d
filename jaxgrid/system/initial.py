"""A start as plain arrays, and what it must know of a model to become those."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import equinox as eqx

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Structure
from jaxgrid.space.base import Space


class Initial(Structure):
    """A start laid on a model's compartments and sites."""

    #: Of shape (compartments, sites).
    expected: Values
    #: N, the mean population of a site.
    per_site: Values
    #: "fixed", "round", "multinomial", "one_per_site" or "draws".
    draw: str = eqx.field(static=True)
    #: For "draws", of shape (draws, compartments, sites).
    draws: Values | None = None
    #: For "draws", the latent values that come with them, each with a first axis of draws.
    latent: dict[str, Values] = eqx.field(default_factory=dict)
    #: For "draws" too, what a run kept and its results do not show, such as counts by stage.
    hidden: dict[str, Values] = eqx.field(default_factory=dict)
    #: Whether replicas start from other counts, which are unknowns of their own.
    is_a_guess: bool = eqx.field(static=True, default=False)

    def in_stages(self, stages: Mapping[str, Sequence[str]]) -> dict[str, EitherArray]:
        """Each draw's count in each stage, with those of an earlier run back in their own.

        Where a count has been lowered since, the earliest stages have lost those who are missing.

        Parameters
        ----------
        stages
            For each of the start's compartments in order, the names of its one or more stages.
        """
        draws = self.expected[None] if self.draws is None else self.draws
        xp = checks.namespace(draws, self.hidden)
        counts = {}
        for index, (first, *later) in enumerate(stages.values()):
            unplaced = draws[:, index]
            for stage in reversed(later):
                earlier = xp.asarray(self.hidden.get(stage, 0)).astype(draws.dtype)
                counts[stage] = xp.minimum(unplaced, earlier)
                unplaced = unplaced - counts[stage]
            counts[first] = unplaced
        return counts


class Population(Protocol):
    """What a start reads of a `System`."""

    @property
    def named_compartments(self) -> tuple[str, ...]:
        """The compartments that the user named."""

    @property
    def continuous(self) -> tuple[str, ...]:
        """Those of them that are real numbers."""

    @property
    def cells(self) -> Space:
        """The sites, with the axes of any groups after their own."""

    @property
    def in_mean_population(self) -> tuple[str, ...]:
        """The compartments that N counts."""

    @property
    def latent_sizes(self) -> Mapping[str, tuple[int, ...]]:
        """The flat shape of each switch, walk and supply that a start may give a value."""
