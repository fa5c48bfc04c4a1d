"""Small SIR epidemics that each turn on one mechanism, written for jaxgrid and for SciPy.

The populations are large, so a sampler's means follow the limit, and its variances van Kampen's
equation. SciPy's version can be asked for with one rate off, to show that a test would notice.
"""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.integrate
from reference import grid_hops, share

import jaxgrid as jg

TIMES, RECOVERY = np.array([1.5, 3.0]), 0.25
SITES, GRID_SHAPE = 6, (2, 3)
#: The cells into which SciPy's version cuts each one of a torus.
FINE = 12
SUSCEPTIBLE = np.array([9000, 700, 500, 6000, 400, 800])
INFECTIOUS = np.array([700, 40, 60, 300, 50, 30])
#: Each group's part of those.
GROUP_SIZES = np.array([0.9, 0.1])
LOCAL_BETA = np.array([0.6, 0.9, 0.5, 0.7, 0.8, 0.4])
CONTACTS, AGEING = np.array([[0.2, 1.2], [0.9, 0.1]]), 0.06

_RING = np.roll(np.eye(SITES), 1, axis=1)
#: One-way in places, with nothing on the diagonal.
ROADS = _RING * [0.9, 0.3, 0.6, 1.0, 0.5, 0.2] + 0.4 * _RING @ _RING + 0.3 * np.eye(SITES, k=-1)
COMMUTES = 0.2 * np.eye(SITES) + 0.8 * ROADS / ROADS.sum(axis=1, keepdims=True)


def fading(distance):
    return jnp.exp(-2 * distance)


@dataclasses.dataclass(frozen=True)
class Epidemic:
    #: The rates that a test of it must pin down.
    tests: tuple[str, ...]
    #: "towns", "grid", "torus" or "one site".
    space: str = "towns"
    #: "local", "kernel", "shared" or "commuting".
    contact: str = "local"
    infects: bool = True
    moves: bool = False
    has_groups: bool = False
    #: None, "formula" for a β that rises with t, or "series" for a μ that does too.
    drift: str | None = None
    #: The counts are divided by this, so that few travel in a step.
    thinned_by: int = 1
    #: Whether β reads every site's counts, through a factor that is always 1.
    ties_sites: bool = False
    #: Whether it is written with varying infectivity, whose I is everyone ever infected.
    by_age_of_infection: bool = False

    @property
    def sites(self):
        return 1 if self.space == "one site" else SITES

    @property
    def beta(self):
        """At each site. Where it drifts, this is its value at time 1."""
        if not self.infects:
            return np.zeros(self.sites)
        beta = LOCAL_BETA if self.tests == ("beta",) else np.full(SITES, 0.6)
        return beta[: self.sites] * (0.5 if self.drift else 1)

    @property
    def mu(self):
        usual = {"towns": 0.08, "grid": 0.008, "torus": 0.03, "one site": 0}[self.space]
        return self.moves * usual

    def first(self):
        """The counts of S, I and R, of shape (3, sites, groups)."""
        counts = np.stack([SUSCEPTIBLE, INFECTIOUS, 0 * INFECTIOUS])[:, : self.sites, None]
        counts = counts * GROUP_SIZES if self.has_groups else counts
        return np.round(counts / self.thinned_by)

    # For jaxgrid

    def _space(self):
        return {
            "towns": lambda: jg.Network(ROADS),
            "grid": lambda: jg.Grid(GRID_SHAPE),
            "torus": lambda: jg.Torus(SITES, extent=float(SITES)),
            "one site": jg.WellMixed,
        }[self.space]()

    def _contact(self):
        weights = ROADS if self.space == "towns" else fading
        return {
            "local": jg.LocalContact,
            "kernel": lambda: jg.KernelContact(weights),
            "shared": lambda: jg.SharedContact(weights),
            "commuting": lambda: jg.Commuting(COMMUTES),
        }[self.contact]()

    def model(self):
        space = self._space()
        beta, mu, rate = self.beta.reshape(space.shape), self.mu, "beta"
        if self.drift == "formula" and not self.by_age_of_infection:
            rate += " * t"
        elif self.drift:
            beta = jg.Series([0, 4], [0, 4 * self.beta[0]])
        if self.drift == "series" and self.moves:
            mu = jg.Series([0, 4], [0, 4 * mu])
        if self.by_age_of_infection:
            law = jg.Infectivity.constant(1 / RECOVERY)
            return jg.varying_infectivity(space, beta, law, mu=mu, contact=self._contact())
        if self.ties_sites:
            rate += " * min(total(S), 1)"
        events = {
            "infection": jg.Infection("S", "I", "I", rate, self._contact()),
            "recovery": jg.Transition("I", "R", "alpha"),
        }
        model = jg.Model(space, "SIR", events, {"beta": beta, "alpha": RECOVERY}, mu)
        return model.stratify("age", ["a", "b"], CONTACTS, [AGEING]) if self.has_groups else model

    def run(self, engine, *arguments, **options):
        """A call of jaxgrid, less the warnings about idle links and lopsided contacts."""
        model = self.model()
        susceptible, infectious, _ = self.first().reshape(3, *model.cells.shape)
        start = jg.Counts({"S": susceptible, "I": infectious})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nothing uses the network's links")
            warnings.filterwarnings("ignore", "The contact matrix of 'age' is far from")
            return engine(model, start, *arguments, **options)

    # For SciPy. Counts have the shape (3, points, groups), where a point is a site or part of one.

    @property
    def _fine(self):
        return FINE if self.space == "torus" else 1

    def _hops(self):
        if self.space == "torus":
            return grid_hops((SITES * FINE,), periodic=True, extent=SITES).toarray()
        if self.space == "grid":
            return grid_hops(GRID_SHAPE).toarray()
        return ROADS[: self.sites, : self.sites]

    def _weights(self):
        if self.space == "towns":
            return ROADS
        if self.space == "torus":
            places = np.arange(SITES * FINE) / FINE
            gaps = np.abs(places[:, None] - places)
            return np.exp(-2 * np.minimum(gaps, SITES - gaps))
        places = np.array(list(np.ndindex(GRID_SHAPE))) / GRID_SHAPE
        weights = np.exp(-2 * np.linalg.norm(places[:, None] - places, axis=-1))
        return weights / weights.sum(axis=1, keepdims=True)

    def _force(self, ill, people):
        """On one susceptible for each unit of β, from each group."""
        if self.contact == "local":
            same_site = np.kron(np.eye(self.sites), np.ones((self._fine, self._fine)))
            return share(same_site @ ill, same_site @ people)
        if self.contact == "commuting":
            return COMMUTES @ share(COMMUTES.T @ ill, COMMUTES.T @ people)
        weights = self._weights()
        if self.contact == "kernel":
            return share(weights @ ill, people)
        return weights @ share(ill, weights.T @ people)

    def _channels(self, time, counts, hops, factors):
        """Each one's rates, and the entries of the counts that it takes from and gives to."""
        entries = np.arange(counts.size).reshape(counts.shape)
        beta = factors["beta"] * self.beta.repeat(self._fine)[:, None]
        if self.drift:
            beta = beta * factors["drift"] * time
        force = self._force(counts[1], counts.sum(axis=0))
        if self.has_groups:
            between = np.where(np.eye(2), 1, factors["contacts"])
            force = force @ (CONTACTS * between).T
            yield factors["ageing"] * AGEING * counts[..., 0], entries[..., 0], entries[..., 1]
        yield beta * force * counts[0], entries[0], entries[1]
        yield RECOVERY * counts[1], entries[1], entries[2]
        mu = factors["mu"] * self.mu * (time if self.drift == "series" else 1)
        here, there = np.nonzero(hops)
        rates = mu * hops[here, there][:, None] * counts[:, here]
        yield rates, entries[:, here], entries[:, there]

    def _equations(self, factors):
        """The first counts as a vector, the channels' rates as a function, and their jumps."""
        factors = dict.fromkeys(("beta", "mu", "contacts", "ageing", "drift"), 1.0) | factors
        first = self.first().repeat(self._fine, axis=1) / self._fine
        hops = self._hops()

        def rates(time, vector):
            channels = self._channels(time, vector.reshape(first.shape), hops, factors)
            return np.concatenate([rate.ravel() for rate, *_ in channels])

        one_at = np.eye(first.size)
        jumps = [
            one_at[join.ravel()] - one_at[leave.ravel()]
            for _, leave, join in self._channels(0.0, first, hops, factors)
        ]
        return first.ravel(), rates, np.concatenate(jumps)

    def limit(self, **factors):
        """The mean counts, of shape (times, compartments, cells), with rates times `factors`."""
        first, rates, jumps = self._equations(factors)
        path = _solved(lambda time, counts: rates(time, counts) @ jumps, first)
        counts = path.reshape(len(TIMES), 3, self.sites, self._fine, -1).sum(axis=3)
        counts = counts.reshape(len(TIMES), 3, -1)
        if self.by_age_of_infection:
            return np.stack([counts[:, 0], counts[:, 1] + counts[:, 2]], axis=1)
        return counts

    def variances(self, **factors):
        """Those of the counts, in the same shape."""
        first, rates, jumps = self._equations(factors)
        size = len(first)

        def slope(time, vector):
            counts, covariance = vector[:size], vector[size:].reshape(size, size)
            now = rates(time, counts)
            nudged = np.array([rates(time, counts + 0.01 * one) for one in np.eye(size)])
            spread = ((nudged - now) / 0.01 @ jumps).T @ covariance
            change = spread + spread.T + (jumps.T * now) @ jumps
            return np.concatenate([now @ jumps, change.ravel()])

        path = _solved(slope, np.concatenate([first, np.zeros(size**2)]))
        covariances = path[:, size:].reshape(len(TIMES), size, size)
        return np.diagonal(covariances, axis1=1, axis2=2).reshape(len(TIMES), 3, -1)


def _solved(slope, first):
    solution = scipy.integrate.solve_ivp(slope, (0, TIMES[-1]), first, t_eval=TIMES, rtol=1e-6)
    return solution.y.T


#: By mechanism, and then by the form that it takes.
EPIDEMICS = {
    "local infection": Epidemic(("beta",)),
    "distance, by a matrix": Epidemic(("beta",), contact="kernel"),
    "distance, on a grid": Epidemic(("beta",), "grid", "kernel"),
    "distance, shared": Epidemic(("beta",), contact="shared"),
    "distance, by commuters": Epidemic(("beta",), contact="commuting"),
    "migration, on a network": Epidemic(("mu",), moves=True),
    "migration, on a grid": Epidemic(("mu",), "grid", moves=True),
    "migration, of a few": Epidemic(("mu",), infects=False, moves=True, thinned_by=100),
    "migration, of the first cases": Epidemic(("mu",), infects=False, moves=True),
    "groups": Epidemic(("contacts", "ageing"), has_groups=True),
    "drift, by a formula": Epidemic(("drift",), drift="formula"),
    "drift, by a series": Epidemic(("drift", "mu"), moves=True, drift="series"),
}
