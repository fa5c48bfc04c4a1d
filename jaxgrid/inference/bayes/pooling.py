"""Priors with pooled or smooth unknowns, for a chain; and outbreaks that are pooled.

Those are outbreaks whose values of an unknown scatter about a common centre.

The logarithm of each outbreak's value is normal about that of `"<name>.centre"`, with the standard
deviation `"<name>.spread"`. The prior that was given for the name is the centre's.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.inference.bayes.priors import Law, Priors
from jaxgrid.inference.gradient.outbreaks import Outbreaks
from jaxgrid.inference.levels import Level
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.system.unknowns import Role, Unknown


def pooled_among(priors: Mapping[str, object], each: Sequence[str]) -> list[str]:
    """The names whose spread has a prior."""
    pooled = [name.removesuffix(".spread") for name in priors if str(name).endswith(".spread")]
    for name in pooled:
        if name not in each:
            raise ValueError(f'A prior for "{name}.spread" needs each=["{name}"].')
    return pooled


def with_centres(
    outbreaks: Outbreaks, guess: np.ndarray, laws: Mapping[str, Law], pooled: Sequence[str]
) -> tuple[Outbreaks, np.ndarray, dict[str, Law]]:
    """With a centre and a spread for each pooled name at the end of θ, and all names' priors."""
    joint = outbreaks.unknowns
    laws = dict(laws)
    entries = list(joint.entries)
    columns = [np.array([joint.low, joint.high, joint.unit, joint.flat(guess)])]
    for name in pooled:
        part = joint.slices[name]
        law = laws[name]
        spread = laws[f"{name}.spread"]
        if part.stop - part.start != len(outbreaks.inferences) or joint.low[part].min() < 0:
            raise ValueError(f"{name} can be pooled only if it is one positive number an outbreak.")
        laws[f"{name}.centre"] = law
        entries += [Unknown(f"{name}.{x}", Role.PRIOR, name) for x in ("centre", "spread")]
        for own in (law, spread):
            low = max(own.low, 0)
            middle = np.median(own.within(name, low, own.high))
            columns.append(np.array([[low], [own.high], [1], [middle]]))
    low, high, unit, values = np.hstack(columns)
    wider = Unknowns(tuple(entries), low, high, unit)
    return outbreaks.on_scale(wider), wider.theta_of(values), laws


class PooledPriors(Priors):
    """A pooled or smooth entry's table only says where to look. Its law is its level's."""

    entries: tuple[Unknown, ...] = eqx.field(static=True)
    levels: tuple[Level, ...] = eqx.field(static=True)
    #: The centres that have no distribution, and so are flat on the scale where their pool is.
    flat_centres: tuple[str, ...] = eqx.field(static=True)
    #: Each entry's bounds and unit, which decide what is compiled.
    scales: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    @classmethod
    def over(
        cls, laws: Mapping[str, Law], unknowns: Unknowns, levels: Sequence[Level]
    ) -> "PooledPriors":
        """From the distributions, which each spread must have, and the levels."""
        tables = Priors.of(laws, unknowns)
        centres = tuple(x.centre for x in levels if x.centre is not None and x.centre not in laws)
        scales = tuple(tuple(x.tolist()) for x in (unknowns.low, unknowns.high, unknowns.unit))
        arrays = tables.points, tables.logs, tables.spreads
        return cls(*arrays, unknowns.entries, tuple(levels), centres, scales)

    @property
    def unknowns(self) -> Unknowns:
        """What θ stands for."""
        return Unknowns(self.entries, *np.array(self.scales))

    def log_density(self, theta: Array) -> Array:
        unknowns = self.unknowns
        values = unknowns.flat(theta)
        logs = self.logs_at(theta)
        of_levels = 0.0
        for level in self.levels:
            of_levels += level.log_density(unknowns, values)
            entries = level.members(unknowns)
            if level.centre in self.flat_centres:
                entries = np.append(entries, unknowns.slices[level.centre].start)
            # The change of variable from θ to the scale on which the level is normal.
            slopes = unknowns.of_entry(entries[0]).log_slope(theta[entries])
            if level.is_positive(unknowns):
                slopes -= jnp.log(values[entries])
            logs = logs.at[entries].set(slopes)
        return logs.sum() + of_levels

    def begun(self, theta: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the unpooled mode, a place and a width for each centre and spread to begin with."""
        values = self.unknowns.flat(theta)
        slices = self.unknowns.slices
        covariance = covariance.copy()
        for name, _ in self.levels:
            logs = np.log(values[slices[name]])
            centre, spread = (slices[f"{name}.{x}"].start for x in ("centre", "spread"))
            scatter = max(logs.std(), 0.05)
            for k, value, width in ((centre, np.exp(logs.mean()), scatter), (spread, scatter, 0.7)):
                if self.unknowns.low[k] < value < self.unknowns.high[k]:
                    values[k] = value
                covariance[k, k] = width**2 / len(logs)
        return self.unknowns.theta_of(values), covariance
