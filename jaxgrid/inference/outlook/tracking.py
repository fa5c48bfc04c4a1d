"""The filter, one interval at a time, and then the future likewise.

Each site is a block of the particle filter. Between two intervals every place's transmission is
drawn towards the mean of all places, which is how a small place learns from the others.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxgrid.inference.filters.filtering import particle_filter
from jaxgrid.inference.filters.passes import COLLAPSED, CollapseWarning
from jaxgrid.inference.noise import NegativeBinomial
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.outlook.disease import REPORTED, Epidemics
from jaxgrid.inference.outlook.series import TELLING_COUNT
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.simulate import simulate
from jaxgrid.system.starts import Draws

#: The spread of the first number infected, in logarithms: with a count to go by, and with none.
KNOWN_SPREAD = 0.4
UNKNOWN_SPREAD = 1.5
#: That of the first transmission.
FIRST_DRIFT = 0.2
#: Particles that are put on another scale keep at least the rest of the people susceptible.
MOST_EVER_INFECTED = 0.95
#: A setting's weight at a place goes as its likelihood there to this power.
TEMPERING = 0.2


class PlaceParticles(NamedTuple):
    """The state of every site at one time."""

    day: float
    #: S, E, I and R.
    counts: Int[np.ndarray, "4 particles settings places"]
    #: The logarithm of the walk in β.
    drift: Float[np.ndarray, "particles settings places"]
    #: That of each interval so far, less what has been forgotten.
    log_likelihood: Float[np.ndarray, "settings places"]

    def as_start(self) -> Draws:
        """As `Draws`, with a site for each pair of a setting and a place."""
        flat = self.counts.reshape(4, len(self.drift), -1)
        drift = np.exp(self.drift).reshape(flat.shape[1:])
        return Draws(dict(zip("SEIR", flat)), latent={"drift": drift})

    def moved_to(self, day: float, state: Draws) -> "PlaceParticles":
        """The particles on a later day, from the `state` of a run up to it."""
        shape = -1, *self.drift.shape[1:]
        counts = np.stack([np.reshape(state.counts[name], shape) for name in "SEIR"])
        return self._replace(
            day=day, counts=counts, drift=np.log(np.reshape(state.latent["drift"], shape))
        )

    def on_another_scale(self, factors: Float[np.ndarray, "settings places"]) -> "PlaceParticles":
        """With so many times as many who are or were infected, where fewer of them are reported."""
        people = self.counts.sum(axis=0)
        others = self.counts[1:]
        room = MOST_EVER_INFECTED * people / np.maximum(others.sum(axis=0), 1)
        others = np.floor(np.minimum(factors, np.maximum(room, 1)) * others)
        counts = np.stack([people - others.sum(axis=0), *others])
        return self._replace(counts=counts.astype(np.int32))

    def with_infected(self, factors: np.ndarray) -> "PlaceParticles":
        """With so many times as many in E and I, whom the susceptible make up."""
        susceptible, latent, ill, immune = self.counts
        room = (susceptible + latent + ill) / 2
        factors = np.where(factors == 1, 1, np.minimum(factors, room / np.maximum(latent + ill, 1)))
        now = np.round(factors * np.stack([latent, np.maximum(ill, factors > 1)]))
        now = np.minimum(now, np.stack([latent, susceptible // 2 + ill]) + susceptible // 4)
        left = susceptible + latent + ill - now.sum(axis=0)
        return self._replace(counts=np.stack([left, *now, immune]).astype(np.int32))


class Tracker:
    """Runs the model of some `Epidemics`. Its random numbers follow from the seed and the day."""

    def __init__(self, epidemics: Epidemics, seed: int) -> None:
        self.epidemics = epidemics
        self.seed = seed

    def _seed_at(self, day: float, purpose: int) -> int:
        """One that depends on the day, so that a resumed filter draws as an unbroken one."""
        return int(key_of(self.seed, purpose, int(np.float32(day).view(np.uint32)))[0])

    def first(self, row: int, particles: int) -> PlaceParticles:
        """At the beginning of a row's interval, from the counts of that row and the next."""
        epidemics = self.epidemics
        history = self.epidemics.history
        spans = history.spans
        rows = slice(row, row + 2)
        day = history.days[row] - spans[row]
        rng = np.random.default_rng(self._seed_at(day, 0))
        daily = epidemics.infections[:, rows].sum(axis=1) + 0.5 / epidemics.settings.reporting
        daily /= spans[rows].sum()
        is_known = ~np.isnan(history.counts[rows]).all(axis=0)
        spread = np.where(
            is_known, KNOWN_SPREAD + 1 / np.sqrt(history.filled[row] + 2), UNKNOWN_SPREAD
        )
        shape = particles, *daily.shape
        daily = daily * rng.lognormal(0, spread, shape)

        share = epidemics.susceptible[:, row - 1] if row else np.ones(daily.shape[1:])
        immune = np.broadcast_to(np.floor((1 - share) * history.people), shape)
        days = np.array([epidemics.disease.latent_days, epidemics.disease.infectious_days])
        infected = np.minimum(
            np.round(days[:, None, None, None] * daily), (history.people - immune) // 4
        )
        counts = np.stack([history.people - immune - infected.sum(axis=0), *infected, immune])
        drift = rng.normal(0, FIRST_DRIFT, shape)
        return PlaceParticles(day, counts.astype(np.int32), drift, np.zeros(shape[1:]))

    def _drawn_together(self, particles: PlaceParticles, span: float) -> PlaceParticles:
        """With each place's drift pulled, for a `span` of days, towards the mean of all."""
        cases = particles.counts[2].mean(axis=0) * self.epidemics.settings.reporting
        weights = (cases + 1) / (cases + TELLING_COUNT)
        mean = (particles.drift * weights).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
        kept = np.exp(-span / self.epidemics.tuning.days_to_converge)
        return particles._replace(drift=mean + kept * (particles.drift - mean))

    def _simulated(
        self, particles: PlaceParticles, day: float, model: Model, replicas: int
    ) -> tuple[PlaceParticles, Float[np.ndarray, "replicas settings places"]]:
        """On to a day with no count to go by. Also gives each replica's expected reports."""
        span = day - particles.day
        runs = simulate(
            model,
            self._drawn_together(particles, span).as_start(),
            [span],
            replicas=replicas,
            seed=self._seed_at(day, 4),
            method=self.epidemics.method,
            keep_fields=True,
            progress=False,
        )
        assert runs.fields is not None
        moved = particles.moved_to(day, runs.state(span))
        return moved, np.reshape(runs.fields[REPORTED], moved.drift.shape)

    def filtered(
        self, particles: PlaceParticles, day: float, counts: np.ndarray, factor: float
    ) -> tuple[PlaceParticles, Float[np.ndarray, "settings places"]]:
        """On to a day, given each place's count. Also gives the count that was then expected."""
        shape = particles.log_likelihood.shape
        begin = particles.day
        model = self.epidemics.model(begin, day, factor)
        if np.isnan(counts).all():
            moved, reports = self._simulated(particles, day, model, len(particles.drift))
            return moved, reports.mean(axis=0)
        seen = Observations(
            [day - begin], {REPORTED: np.broadcast_to(counts, shape).reshape(1, -1)}
        )
        with warnings.catch_warnings(action="ignore", category=CollapseWarning):
            found = particle_filter(
                model,
                self._drawn_together(particles, day - begin).as_start(),
                seen,
                noise=NegativeBinomial(self.epidemics.dispersion),
                particles=len(particles.drift),
                seed=self._seed_at(day, 1),
                method=self.epidemics.method,
                blocks="sites",
                progress=False,
            )
        terms = np.maximum(found.by_time.reshape(shape), -30)
        memory = np.exp(-(day - begin) / 100)
        moved = particles.moved_to(day, found.final)
        moved = moved._replace(log_likelihood=memory * particles.log_likelihood + terms)

        # Where no particle came near a count, the level starts anew, between the two.
        expected = found.mean[REPORTED].reshape(shape)
        is_lost = (found.ess.reshape(shape) < COLLAPSED) & ~np.isnan(counts)
        gap = np.log((np.nan_to_num(counts) + 0.5) / (expected + 0.5))
        rng = np.random.default_rng(self._seed_at(day, 2))
        factors = np.exp(
            gap * rng.random(moved.drift.shape) + rng.normal(0, 0.1, moved.drift.shape)
        )
        drift = np.where(
            is_lost,
            moved.drift / 2 + rng.normal(0, FIRST_DRIFT / 2, moved.drift.shape),
            moved.drift,
        )
        return moved._replace(drift=drift).with_infected(np.where(is_lost, factors, 1)), expected

    def weights(self, particles: PlaceParticles) -> Float[np.ndarray, "settings places"]:
        """Of each setting, from its likelihood at the place and on average over all places."""
        heights = particles.log_likelihood
        heights = TEMPERING * (heights + heights.mean(axis=1, keepdims=True)) / 2
        weights = np.exp(heights - heights.max(axis=0))
        return weights / weights.sum(axis=0)

    def future(
        self, particles: PlaceParticles, days: np.ndarray, factors: np.ndarray, replicas: int
    ) -> Float[np.ndarray, "replicas times places"]:
        """The reports of the intervals that end at some days."""
        rng = np.random.default_rng(self._seed_at(particles.day, 3))
        # One number picks a replica's setting at every place, so that they err together.
        edges = np.cumsum(self.weights(particles), axis=0)[:-1]
        setting = (rng.random((replicas, 1, 1)) > edges).sum(axis=1, keepdims=True)
        dispersion = self.epidemics.dispersion
        reports = []
        for day, factor in zip(days, factors):
            model = self.epidemics.model(particles.day, day, factor, is_ahead=True)
            particles, expected = self._simulated(particles, day, model, replicas)
            mean = np.take_along_axis(expected, setting, axis=1)[:, 0]
            reports.append(rng.poisson(rng.gamma(dispersion, mean / dispersion)))
        return np.stack(reports, axis=1)
