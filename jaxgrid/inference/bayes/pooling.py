"""Partial pooling: outbreaks whose values of an unknown scatter about a common centre.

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
        entries += [Unknown(f"{name}.{x}", Role.NOISE, name) for x in ("centre", "spread")]
        for own in (law, spread):
            low = max(own.low, 0)
            middle = np.median(own.within(name, low, own.high))
            columns.append(np.array([[low], [own.high], [1], [middle]]))
    low, high, unit, values = np.hstack(columns)
    wider = Unknowns(tuple(entries), low, high, unit)
    return outbreaks.on_scale(wider), wider.theta_of(values), laws


class PooledPriors(Priors):
    """A pooled entry's own table only says where to look; its law is the pool's."""

    unknowns: Unknowns
    pooled: tuple[str, ...] = eqx.field(static=True)

    def log_density(self, theta: Array) -> Array:
        logs = self.logs_at(theta)
        values = self.unknowns.flat(theta)
        slices = self.unknowns.slices
        for name in self.pooled:
            own, low, high = (
                x[slices[name]] for x in (values, self.unknowns.low, self.unknowns.high)
            )
            centre, spread = (values[slices[f"{name}.{x}"]] for x in ("centre", "spread"))
            lognormal = -((jnp.log(own / centre) / spread) ** 2) / 2 - jnp.log(spread * own)
            # The slope of a value in its θ, up to a constant.
            slope = (own - low) * jnp.where(jnp.isfinite(high), jnp.nan_to_num(high) - own, 1)
            logs = logs.at[slices[name]].set(lognormal + jnp.log(slope))
        return logs.sum()

    def begun(self, theta: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the unpooled mode, a place and a width for each centre and spread to begin with."""
        values = self.unknowns.flat(theta)
        slices = self.unknowns.slices
        covariance = covariance.copy()
        for name in self.pooled:
            logs = np.log(values[slices[name]])
            centre, spread = (slices[f"{name}.{x}"].start for x in ("centre", "spread"))
            scatter = max(logs.std(), 0.05)
            for k, value, width in ((centre, np.exp(logs.mean()), scatter), (spread, scatter, 0.7)):
                if self.unknowns.low[k] < value < self.unknowns.high[k]:
                    values[k] = value
                covariance[k, k] = width**2 / len(logs)
        return self.unknowns.theta_of(values), covariance
