"""The other simulators, each at its best settings.

An adapter takes a workload and a scratch folder, and gives a function from (replicas, seed) to
each replica's R at the horizon. Building and compiling happen in the adapter, and are not timed.
"""

import os
import pathlib
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from workloads import ALPHA, BETA

#: The step of the leaps that are first order. At 0.5 a plain leap is 6% too high on small.
PLAIN_STEP = 0.1


def compiled_c(name, folder):
    """One of the baselines in C, as a program in a folder."""
    source, program = pathlib.Path(__file__).with_name(f"{name}.c"), folder / name
    subprocess.run(["cc", "-O3", "-march=native", source, "-o", program, "-lm"], check=True)
    return program


def c_baseline(w, folder, name="exact_sir"):
    program = compiled_c(name, folder)

    def run(replicas, seed):
        numbers = (
            w.side,
            w.per_site,
            w.infected,
            BETA,
            ALPHA,
            *[w.mu] * 3,
            w.horizon,
            replicas,
            seed + 1,
        )
        done = subprocess.run([program, *map(str, numbers)], capture_output=True, check=True)
        run.rate, _, run.events = map(float, done.stderr.split())  # its own clock, without start-up
        return np.array([int(line.split()[2]) for line in done.stdout.splitlines()])

    return run


def plain_jax_leap(w, _):
    """A leap as one would first write it, with `jax.random.binomial`."""
    hop = w.mu * w.side**2 * PLAIN_STEP

    def step(n, key):
        keys = iter(jax.random.split(key, 6))
        new = jax.random.binomial(
            next(keys), n[0], -jnp.expm1(-BETA * PLAIN_STEP * n[1] / jnp.maximum(n.sum(0), 1))
        )
        well = jax.random.binomial(next(keys), n[1], -np.expm1(-ALPHA * PLAIN_STEP))
        n += jnp.stack([-new, new - well, well])
        for axis in (1, 2) if w.side > 1 else ():
            index = jnp.indices(n.shape)[axis]
            movers = jax.random.binomial(next(keys), n, 2 * hop)
            up = jax.random.binomial(next(keys), movers, 0.5)
            up, down = up * (index < w.side - 1), (movers - up) * (index > 0)
            n += jnp.roll(up, 1, axis) + jnp.roll(down, -1, axis) - up - down
        return n, n.sum(axis=(1, 2))

    first = np.stack([*w.counts.values(), 0 * w.counts["I"]]).reshape(3, w.side, w.side)
    steps = round(w.horizon / PLAIN_STEP)
    many = jax.jit(
        jax.vmap(lambda key: jax.lax.scan(step, first, jax.random.split(key, steps))[1][-1, 2])
    )
    return lambda replicas, seed: np.asarray(many(jax.random.split(jax.random.key(seed), replicas)))


def _reactions(w):
    """Species with their first counts, and (rate, reactants, products) with a rate per set."""
    sites = range(w.side**2)
    first = {
        f"{c}{x}": int(np.ravel(w.counts.get(c, np.zeros(len(sites))))[x])
        for x in sites
        for c in "SIR"
    }
    reactions = []
    for x in sites:
        s, i, r = (f"{c}{x}" for c in "SIR")
        # Mass action is faster, and the same where the population is constant.
        rate = f"{BETA} * {s} * {i} / ({s} + {i} + {r})" if w.side > 1 else BETA / w.per_site
        reactions += [(rate, [s, i], [i, i]), (ALPHA, [i], [r])]
    for x, y in zip(*w.model.space.hops.nonzero()):
        reactions += [(w.mu * w.side**2, [f"{c}{x}"], [f"{c}{y}"]) for c in "SIR"]
    return first, reactions


def rebop_exact(w, _):
    import rebop

    system, (first, reactions) = rebop.Gillespie(), _reactions(w)
    for reaction in reactions:
        system.add_reaction(*reaction)
    engine, recovered = system.gillespie, [name for name in first if name[0] == "R"]

    def one(seed):  # the engine itself: its xarray wrapper would take most of the time
        engine.set_init(first)
        _, counts = engine.run(
            w.horizon, w.horizon, params={}, seed=seed, sparse=w.side > 1, var_names=recovered
        )
        return sum(values[-1] for values in counts.values())

    return lambda replicas, seed: np.array([one(seed * 10**7 + k) for k in range(replicas)])


def _gillespy2(w, folder, solver_name):
    import gillespy2

    if w.side > 8:
        raise MemoryError("compiling this workload takes over 18 GB")
    # It compiles without optimisation, unless the compiler that it finds adds that.
    compiler = folder / "g++"
    if not compiler.exists():
        compiler.write_text(f'#!/bin/sh\nexec "{shutil.which("g++")}" -O3 -march=native "$@"\n')
        compiler.chmod(0o755)
        os.environ["PATH"] = os.pathsep.join(
            [str(folder), os.path.dirname(sys.executable), os.environ["PATH"]]
        )
    model, (first, reactions) = gillespy2.Model(name="sir"), _reactions(w)
    model.add_species([gillespy2.Species(name, n, mode="discrete") for name, n in first.items()])
    for k, (rate, reactants, products) in enumerate(reactions):
        ends = [{name: side.count(name) for name in side} for side in (reactants, products)]
        propensity = rate if isinstance(rate, str) else " * ".join([f"{rate:.12f}", *reactants])
        model.add_reaction(gillespy2.Reaction(f"r{k}", *ends, propensity_function=propensity))
    model.timespan(gillespy2.TimeSpan(w.ts))
    solver = getattr(gillespy2, solver_name)(model=model)

    def run(replicas, seed):
        paths = solver.run(number_of_trajectories=replicas, seed=seed + 1)
        return np.array([sum(path[name][-1] for name in first if name[0] == "R") for path in paths])

    return run


def _strengths(w, engine_name, **options):
    import strengths
    from strengths import engine_collection

    # It knows mass action only, so infection is divided by the mean population and not the site's.
    network = strengths.RDNetwork(
        [strengths.Species(c, D=w.mu * w.side**2) for c in "SIR"],
        [
            strengths.Reaction("S + I -> 2 I", kf=BETA / w.per_site),
            strengths.Reaction("I -> R", kf=ALPHA),
        ],
    )
    state = np.concatenate([np.ravel(w.counts["S"]), np.ravel(w.counts["I"]), np.zeros(w.side**2)])
    system = strengths.RDSystem(network, strengths.RDGridSpace(w=w.side, h=w.side), state=state)
    engine = getattr(engine_collection, engine_name)()

    def one(seed):
        path = strengths.simulate(
            system, w.ts, engine, rng_seed=seed, init_state_processing="none", **options
        )
        return np.reshape(path.data.value, (-1, 3, w.side**2))[-1, 2].sum()

    return lambda replicas, seed: np.array([one(seed * 10**6 + k) for k in range(replicas)])


def stochastix_exact(w, _):
    import stochastix
    from stochastix.kinetics import MassAction

    network = stochastix.ReactionNetwork(
        [
            stochastix.Reaction("S + I -> 2 I", MassAction(BETA / w.per_site)),
            stochastix.Reaction("I -> R", MassAction(ALPHA)),
        ]
    )
    first = jnp.array([float(w.counts.get(name, 0)) for name in network.species])
    options = {
        "T": w.horizon,
        "max_steps": 2 * w.per_site,
        "solver": stochastix.DirectMethod(),
        "save_propensities": False,
    }

    def one(key):
        path = stochastix.faststochsimsolve(key, network, first, **options)
        return path.x[:, network.species.index("R")].max()

    many = jax.jit(jax.vmap(one))
    return lambda replicas, seed: np.asarray(many(jax.random.split(jax.random.key(seed), replicas)))


GEMLIB = """
import sys, time, jax, numpy as np
from gemlib.distributions import DiscreteTimeStateTransitionModel
beta, alpha, people, ill, horizon, dt = map(float, sys.argv[1:])
rates = (lambda t, state: beta * state[:, 1] / people), (lambda t, state: alpha)
jumps = np.array([[-1, 0], [1, -1], [0, 1]], np.float32)
first = np.array([[people - ill, ill, 0]], np.float32)
model = DiscreteTimeStateTransitionModel(rates, jumps, first, round(horizon / dt), time_delta=dt)
many = jax.jit(jax.vmap(lambda key: model.sample(seed=key)[..., 1].sum()))
for line in sys.stdin:
    replicas, seed = map(int, line.split())
    keys = jax.random.split(jax.random.key(seed), replicas)
    began = time.process_time()
    sizes = np.asarray(many(keys))
    print(replicas / (time.process_time() - began), *sizes, flush=True)
"""


def gemlib_leap(w, _, dt=PLAIN_STEP):
    """Its chain binomial. It needs an older JAX, so GEMLIB_PYTHON names a Python that has it."""
    if "GEMLIB_PYTHON" not in os.environ:
        raise FileNotFoundError("GEMLIB_PYTHON is not set")
    numbers = BETA, ALPHA, w.per_site, w.infected, w.horizon, dt
    command = [os.environ["GEMLIB_PYTHON"], "-c", GEMLIB, *map(str, numbers)]
    peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def run(replicas, seed):
        print(replicas, seed, file=peer.stdin, flush=True)
        run.rate, *sizes = map(float, peer.stdout.readline().split())
        return np.array(sizes)

    return run


#: For each: its adapter, and its replicas in one lap of mixed, small and large (0: not run).
PEERS = {
    "C baseline, exact": (c_baseline, (10_000, 30, 1)),
    "C baseline, leap": (lambda w, folder: c_baseline(w, folder, "leap_sir"), (5000, 100, 4)),
    "rebop, exact": (rebop_exact, (3000, 1, 0)),
    "stochastix, exact": (stochastix_exact, (2048, 0, 0)),
    "GillesPy2, exact": (lambda w, folder: _gillespy2(w, folder, "SSACSolver"), (1000, 2, 0)),
    "strengths, exact": (lambda w, _: _strengths(w, "gillespie_engine"), (50, 1, 0)),
    "GillesPy2, leap": (lambda w, folder: _gillespy2(w, folder, "TauLeapingCSolver"), (100, 1, 0)),
    "strengths, leap": (
        lambda w, _: _strengths(w, "tauleap_engine", time_step=PLAIN_STEP),
        (60, 10, 1),
    ),
    "gemlib, leap": (gemlib_leap, (1024, 0, 0)),
    "plain JAX, leap": (plain_jax_leap, (512, 8, 1)),
}
