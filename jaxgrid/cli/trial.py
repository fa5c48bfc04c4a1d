"""The first trial of a GPU: each kind of kernel, against answers that are known in closed form.

`engines/kernels/support.py` runs it as a process of its own, with the driver's number for the GPU
as its argument.
"""

import os
import sys

import jax
import numpy as np
import scipy.linalg

from jaxgrid.engines.kernels.support import TRIAL
from jaxgrid.engines.methods import Exact, Method, TauLeap
from jaxgrid.model.events import Infection, Transition
from jaxgrid.model.model import Model
from jaxgrid.run.sample import sample
from jaxgrid.run.solve import solve
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.network import Network
from jaxgrid.space.well_mixed import WellMixed
from jaxgrid.system.starts import Counts

REPLICAS = 512
#: A sound kernel misses one mean in 10^9 by this many standard errors.
SIGMAS = 6.0
#: At each site. Carriers infect for good, and travellers all begin at the first site.
SUSCEPTIBLE = 90
CARRIERS = 10
TRAVELLERS = 200
BETA = 5.0
ALPHA = 1.0


def _require(holds: bool | np.bool_, otherwise: str) -> None:
    """End the trial unless something holds."""
    if not holds:
        raise RuntimeError(otherwise)


def _require_binomial(counts: np.ndarray, people: int, chance: np.ndarray | float) -> None:
    """Hold the replicas' counts, along the first axis, to a binomial's mean and spread."""
    mean = people * np.asarray(chance)
    spread = np.sqrt(mean * (1 - chance))
    allowed = SIGMAS * spread / np.sqrt(REPLICAS) + 0.01 * mean + 0.02
    _require(np.all(abs(counts.mean(axis=0) - mean) <= allowed), "a mean is wrong")
    error_of_the_spread = np.sqrt((2 * spread**2 + 1) / (4 * REPLICAS))
    allowed = SIGMAS * error_of_the_spread + 0.05 * spread
    _require(np.all(abs(counts.std(axis=0) - spread) <= allowed), "a spread is wrong")


def check(space: Space, mu: float, method: Method) -> None:
    """Run infection, recovery and travel at the rate `mu` for a unit of time. Raises if wrong."""
    events = {
        "infection": Infection("S", "I", "C", "beta", among=("S", "I", "R", "C")),
        "recovery": Transition("I", "R", "alpha"),
    }
    model = Model(
        space, ("S", "I", "R", "C", "T"), events, {"beta": BETA, "alpha": ALPHA}, {"T": mu}
    )
    at_the_first_site = np.eye(1, space.size).reshape(space.shape)
    start = Counts({"S": SUSCEPTIBLE, "C": CARRIERS, "T": TRAVELLERS * at_the_first_site})

    def replica(key: jax.Array) -> dict[str, jax.Array]:
        return sample(model, start, [1.0], key, method=method).fields

    keys = jax.random.split(jax.random.key(0), REPLICAS)
    fields = jax.jit(jax.vmap(replica))(keys)
    last = {name: np.asarray(field).reshape(REPLICAS, -1) for name, field in fields.items()}
    _require(np.all(last["S"] + last["I"] + last["R"] == SUSCEPTIBLE), "people were lost")
    _require(np.all(last["T"].sum(axis=1) == TRAVELLERS), "travellers were lost")

    force = BETA * CARRIERS / (SUSCEPTIBLE + CARRIERS)
    still_ill = force * (np.exp(-force) - np.exp(-ALPHA)) / (ALPHA - force)
    _require_binomial(last["S"], SUSCEPTIBLE, np.exp(-force))
    _require_binomial(last["I"], SUSCEPTIBLE, still_ill)
    hops = space.hops.toarray()
    generator = mu * (hops - np.diag(hops.sum(axis=1)))
    whereabouts = np.clip(scipy.linalg.expm(generator)[0], 0, 1)
    _require_binomial(last["T"], TRAVELLERS, whereabouts)


def check_the_limit() -> None:
    """Solve a ward's recoveries at many rates, and take their slopes. Raises if wrong."""
    ward = Model(WellMixed(), ("I", "R"), {"recovery": Transition("I", "R", "alpha")}, {"alpha": 1})

    def still_ill(alpha: jax.Array) -> jax.Array:
        limit = solve(ward.with_params(alpha=alpha), Counts({"I": 1}), [1.0], backend="kernel")
        return limit.totals["I"][0]

    rates = np.linspace(0.5, 2, 100)
    shares, slopes = jax.jit(jax.vmap(jax.value_and_grad(still_ill)))(rates)
    _require(np.allclose(shares, np.exp(-rates), rtol=1e-3), "the limit is wrong")
    _require(np.allclose(slopes, -np.exp(-rates), rtol=1e-3), "the limit's slope is wrong")


def check_every_kernel() -> None:
    """The leap on a grid and on a network, `Exact` by site and in one town, and the limit."""
    ring = Network(np.roll(np.eye(40), 1, axis=1) * np.linspace(1, 2, 40))
    leap = TauLeap(1 / 16, backend="kernel")
    exact = Exact(backend="kernel")
    check(Grid((8, 8)), 0.02, leap)
    check(ring, 1.0, leap)
    check(ring, 1.0, exact)
    check(WellMixed(), 0.0, exact)
    check_the_limit()


def main(ordinal: str) -> None:
    """Try the GPU with this number, and open no other."""
    os.environ[TRIAL] = "off"
    jax.config.update("jax_cuda_visible_devices", ordinal)
    with jax.default_device(jax.local_devices(backend="cuda")[0]):
        check_every_kernel()


if __name__ == "__main__":
    main(sys.argv[1])
