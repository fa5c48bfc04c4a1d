"""SciPy's and NumPyro's distributions as priors on θ.

Each is tabulated once on the host, with the Jacobian of θ's scale, so any distribution serves and
compiled code only interpolates.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.levels import Level, Pooled, Smooth
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model

#: A table's points, in the prior's own spreads from its middle: close there, and far apart outside.
POINTS = np.sinh(np.linspace(-8, 8, 4001))


class Law(NamedTuple):
    """A prior in one form: its support, its log-density, and evenly spread values from it."""

    low: float
    high: float
    log_density: Callable[[np.ndarray], np.ndarray]
    #: Draws from it.
    sample: np.ndarray
    #: So many fresh draws.
    draw: Callable[[np.random.Generator, int], np.ndarray]

    @classmethod
    def of(cls, name: str, prior: Any) -> "Law":
        """From SciPy's or NumPyro's distribution."""
        if hasattr(prior, "logpdf") and hasattr(prior, "dist"):
            low, high = prior.support()
            sample = prior.ppf((np.arange(999) + 0.5)[:, None] / 999)
            law = cls(
                low, high, prior.logpdf, sample, lambda rng, n: prior.rvs(n, random_state=rng)
            )
        elif hasattr(prior, "log_prob") and not prior.support.is_discrete:
            ends = (
                getattr(prior.support, "lower_bound", -np.inf),
                getattr(prior.support, "upper_bound", np.inf),
            )

            def draw(rng: np.random.Generator, count: int) -> np.ndarray:
                key = jax.random.key(rng.integers(2**31))
                return np.asarray(prior.sample(key, (count,)), float).reshape(count)

            sample = np.asarray(prior.sample(jax.random.key(0), (999,)), float)
            law = cls(*ends, lambda x: np.asarray(prior.log_prob(x), float), sample, draw)
        else:
            raise TypeError(
                f"priors[{name!r}] must be a frozen continuous distribution, such as "
                f"scipy.stats.lognorm(0.5, scale=0.4), or jg.Pooled() or jg.Smooth(every), not "
                f"{checks.brief(prior)}."
            )
        if law.sample.size != 999 or not np.isfinite(law.sample).any():
            raise ValueError(
                f"priors[{name!r}] must be a valid distribution of one number, which each "
                "entry gets."
            )
        return law._replace(low=float(law.low), high=float(law.high), sample=law.sample.ravel())

    def within(self, name: str, low: float, high: float) -> np.ndarray:
        """Its sample between the bounds that the unknown has anyway."""
        if not len(kept := self.sample[(self.sample > low) & (self.sample < high)]) > 9:
            raise ValueError(
                f"priors[{name!r}] has next to no mass from {low:g} to {high:g}, where it must lie."
            )
        return kept

    def draws_within(
        self, rng: np.random.Generator, count: int, low: float, high: float
    ) -> np.ndarray:
        """So many draws between two bounds, where it has some mass."""
        kept = np.zeros(0)
        while len(kept) < count:
            drawn = self.draw(rng, count)
            kept = np.append(kept, drawn[(drawn > low) & (drawn < high)])
        return kept[:count]


class Stated(NamedTuple):
    """The user's `priors=`, checked."""

    #: The distributions by name, those of any centres and spreads among them.
    laws: dict[str, Law]
    levels: tuple[Level, ...]
    #: The unknowns of the model, its start and its noise that have a prior.
    names: list[str]
    #: Where each one with a distribution can lie, and a first guess for it.
    bounds: dict[str, tuple[float, float]]
    medians: dict[str, float]

    @classmethod
    def of(cls, priors: Mapping[str, Any], model: Model, others: Collection[str] = ()) -> "Stated":
        """`others` are names with a distribution that are no unknowns of the model."""
        example = 'a mapping such as {"beta": scipy.stats.lognorm(1)}'
        checks.instance("priors", priors, Mapping, example)
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        levels = []
        laws = {}
        for name, prior in priors.items():
            checks.instance("each key of priors", name, str, "a parameter's name")
            if isinstance(prior, Pooled | Smooth):
                levels.append(Level(name, prior))
            else:
                laws[name] = Law.of(name, prior)
        of_levels = {name for level in levels for name in (level.centre, level.spread)}
        names = [name for name in priors if name not in of_levels and name not in others]

        signed = {slot.name for slot in model.system.slots if slot.is_signed}
        bounds = {}
        medians = {}
        for name in (name for name in laws if name not in others):
            law = laws[name]
            is_signed = name.removesuffix(".centre").partition("[")[0] in signed
            bounds[name] = law.low if is_signed else max(law.low, 0), law.high
            medians[name] = float(np.median(law.within(name, *bounds[name])))
        return cls(laws, tuple(levels), names, bounds, medians)

    def narrowed(self, bounds: Mapping[str, Any] | None) -> dict[str, Any]:
        """The user's `bounds=`, with those that the distributions set."""
        checks.instance("bounds", bounds, Mapping | None, 'a mapping such as {"beta": (0.1, 2.0)}')
        narrowed: dict[str, Any] = {**self.bounds, **(bounds or {})}
        for name, (low, high) in self.bounds.items():
            if np.shape(narrowed[name]) == (2,):  # any other is refused later
                least, most = narrowed[name]
                narrowed[name] = (
                    low if least is None else max(low, least),
                    high if most is None else min(high, most),
                )
        return narrowed

    def with_usual_spreads(self, unknowns: Unknowns) -> dict[str, Law]:
        """The distributions, with a half-normal one for each spread that has none."""
        usual = {}
        for level in self.levels:
            law = scipy.stats.halfnorm(scale=level.usual_spread(unknowns) / 2)
            usual[level.spread] = Law.of(level.spread, law)
        return usual | self.laws

    def drawn(
        self, unknowns: Unknowns, guess: np.ndarray, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count entries"]:
        """Values of θ from the priors. A free centre, and a walk's first knot, are the guess."""
        flat = np.tile(unknowns.flat(guess), (count, 1))
        for name, law in self.with_usual_spreads(unknowns).items():
            for k in range(len(guess))[unknowns.slices[name]]:
                flat[:, k] = law.draws_within(rng, count, unknowns.low[k], unknowns.high[k])
        for level in self.levels:
            members = level.members(unknowns)
            spread = flat[:, unknowns.slices[level.spread]]
            changes = spread * rng.normal(size=(count, len(members)))
            if isinstance(level.prior, Smooth):
                steps = changes.reshape(count, unknowns.entry(level.name).shape[0], -1)
                walks = np.sqrt(level.prior.every) * (steps.cumsum(axis=1) - steps[:, :1])
                changes = walks.reshape(count, -1)
                origin = np.tile(flat[:, members[: steps.shape[2]]], steps.shape[1])
            elif level.centre is None:
                origin = np.array(level.prior.centre)
            else:
                origin = flat[:, unknowns.slices[level.centre]]
            normal = level.normal_scale(unknowns, origin) + changes
            flat[:, members] = level.own_scale(unknowns, normal)
        return unknowns.theta_of(flat)


def _table_of(name: str, law: Law, scale: Unknowns, of_theta: bool) -> tuple[Any, ...]:
    """One entry's row of `Priors`."""
    drawn = scale.theta_of(law.within(name, scale.low, scale.high))
    low, middle, high = np.quantile(drawn, [0.16, 0.5, 0.84])
    points = middle + (high - low) / 2 * POINTS
    with np.errstate(all="ignore"):
        logs = law.log_density(scale.flat(points))
        if of_theta:
            logs = logs + scale.log_slope(points)
    sound = np.isfinite(logs)
    beyond = np.abs(points - np.clip(points, points[sound][0], points[sound][-1]))
    logs = np.interp(points, points[sound], logs[sound]) - beyond * 10 / (high - low)
    return points, np.maximum(logs, -1e30), (high - low) / 2


class Priors(Module):
    """A row for each entry of θ. Where a density underflows, its logarithm goes on falling."""

    points: Float[Values, "unknowns points"]
    logs: Float[Values, "unknowns points"]
    #: The spread of each, in θ.
    spreads: Float[Values, " unknowns"]

    @classmethod
    def of(cls, laws: Mapping[str, Law], unknowns: Unknowns, of_theta: bool = True) -> "Priors":
        """Tabulate each prior on the scale of θ. An unknown that has none gets a flat row.

        The densities are `of_theta`, with the change of variable allowed for, or else those of the
        unknowns' own values.
        """
        rows = []
        for name, part in unknowns.slices.items():
            for k in range(part.start, part.stop):
                if name in laws:
                    rows.append(_table_of(name, laws[name], unknowns.of_entry(k), of_theta))
                else:
                    rows.append((POINTS, np.zeros(len(POINTS)), 1.0))
        return cls(*map(np.array, zip(*rows)))

    def logs_at(self, theta: Array) -> Float[Array, " unknowns"]:
        """Each entry's log-density."""
        return jax.vmap(jnp.interp)(theta, jnp.asarray(self.points), jnp.asarray(self.logs))

    def log_density(self, theta: Array) -> Array:
        """Their sum."""
        return self.logs_at(theta).sum()

    def normalised_at(self, thetas: np.ndarray) -> np.ndarray:
        """On the host, the logarithm of the true density at each row of θ."""
        total = np.zeros(len(thetas))
        for values, points, logs in zip(thetas.T, self.points, self.logs):
            mass = np.trapezoid(np.exp(logs - logs.max()), points)
            total += np.interp(values, points, logs) - logs.max() - np.log(mass)
        return total

    def _around(self, theta: np.ndarray, step: np.ndarray) -> Float[np.ndarray, "3 unknowns"]:
        """On the host, each entry's log-density a step below θ, at it, and a step above."""
        tables = zip(theta, step, self.points, self.logs)
        rows = [np.interp([x - h, x, x + h], points, logs) for x, h, points, logs in tables]
        return np.transpose(rows)

    def bends(self, theta: np.ndarray) -> Float[np.ndarray, " unknowns"]:
        """Minus each log-density's second derivative, or zero where it bends the other way."""
        middles = self.points[:, len(POINTS) // 2]
        step = 0.1 * np.hypot(self.spreads, theta - middles)  # some 25 of the table's points
        below, here, above = self._around(theta, step)
        return np.maximum(2 * here - below - above, 0) / step**2

    def near(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density at θ, worked out on the host, with its gradient."""
        step = 1e-3 * self.spreads
        below, here, above = self._around(theta, step)
        return here.sum(), (above - below) / (2 * step)
