"""Models shaped as users write them: many towns, many kinds of people, many compartments.

`python shaped.py NAME` times one in a process of its own. It uses only what release 0.2 had.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxgrid as jg


def towns():
    """Thirty towns of 200,000 / rank, all linked by a gravity law, and a first case in each."""
    rng = np.random.default_rng(1)
    people = np.round(200_000 / np.arange(1, 31)).astype(int)
    places = 100 * rng.random((30, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    gravity = people / (distances + 5) ** 2
    np.fill_diagonal(gravity, 0)
    network = jg.Network(gravity / gravity.sum(axis=1).max())
    model = jg.sir(network, rng.uniform(0.15, 0.6, 30), 0.25, mu={"I": 0.1})
    seeded = np.eye(30, dtype=int)
    return model, jg.Draws({"S": people - seeded, "I": seeded}), [150.0]


def variants():
    """One site with three ages, two variants, two doses and a hospital that can fill."""
    at_large = ["S", "V1", "V2", "Ea", "Ia", "Eb", "Ib", "Ra", "Rb"]
    susceptibility = {"S": 1, "V1": 0.5, "V2": 0.15}
    strains = {
        "a": ("beta", susceptibility),
        "b": ("beta * advantage", susceptibility | {"Ra": 0.2}),
    }
    events = {
        "discharge": jg.Transition("H", "Rb", "0.08"),
        "death": jg.Transition("H", "D", "0.02 * where(total(H) > beds, 2, 1)"),
    }
    for strain, (beta, hosts) in strains.items():
        exposed, ill, recovered = (stage + strain for stage in "EIR")
        for host, factor in hosts.items():
            rate = f"{beta} * {factor}"
            events[f"{host}_{strain}"] = jg.Infection(host, exposed, ill, rate, among=at_large)
        events[f"onset_{strain}"] = jg.Transition(exposed, ill, "1 / 3")
        events[f"recovery_{strain}"] = jg.Transition(ill, recovered, "(1 - severe) / 4")
        events[f"admission_{strain}"] = jg.Transition(ill, "H", "severe / 4")
    days = range(1, 150)
    doses = {
        "dose1": jg.Transfer("S", "V1", days, count="30000 * S / max(total(S), 1)"),
        "dose2": jg.Transfer("V1", "V2", days, share="1 / 21"),
    }
    params = {"beta": 0.027, "advantage": 1.5, "severe": 0.02, "beds": 6000}
    contacts = [[8, 5, 0.7], [1.525, 8, 1.2], [0.548, 3.078, 2.5]]
    model = (
        jg.Model(jg.WellMixed(), [*at_large, "H", "D"], events, params, transfers=doses)
        .stratify("age", ["young", "adult", "old"], contacts)
        .with_params(severe=jg.By("age", [0.001, 0.015, 0.1]))
    )
    well = jg.By("age", np.array([1_800_000, 5_900_000, 2_300_000]) - 5050)
    return model, jg.Counts({"S": well, "Ia": 5000, "Ib": 50}), np.arange(151.0)


def chain():
    """One site with sixty compartments in a row."""
    stages = [f"I{k}" for k in range(58)]
    onward = itertools.pairwise([*stages, "R"])
    events = {f"leave_{here}": jg.Transition(here, there, "rate") for here, there in onward}
    events["infection"] = jg.Infection("S", stages[0], stages, "beta")
    model = jg.Model(jg.WellMixed(), ["S", *stages, "R"], events, {"beta": 0.05, "rate": 1.0})
    return model, jg.Counts({"S": 990, stages[0]: 10}), [100.0]


REPLICAS = {towns: 300, variants: 256, chain: 512}


def _measured(name):
    build = next(build for build in REPLICAS if build.__name__ == name)
    arguments, seconds = build(), []
    for seed in range(6):
        began = time.process_time()
        runs = jg.simulate(*arguments, replicas=REPLICAS[build], seed=seed, progress=False)
        seconds.append(time.process_time() - began)
    left = runs.totals["S"][:, -1]
    return {
        "first call, s": seconds[0],
        "replicas/s": len(left) / float(np.median(seconds[1:])),
        "S left": float(left.mean()),
        "± s.e.": float(left.std() / len(left) ** 0.5),
    }


def shaped():
    """The default leap, from an empty cache. JAXGRID_EARLIER names a checkout to time beside it."""
    rows = []
    versions = {"this": {}}
    if earlier := os.environ.get("JAXGRID_EARLIER"):
        versions["earlier"] = {"PYTHONPATH": earlier}
    for build, (version, path) in itertools.product(REPLICAS, versions.items()):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, __file__, build.__name__]
            settings = os.environ | path | {"JAXGRID_CACHE": cache}
            printed = subprocess.run(command, env=settings, check=True, capture_output=True).stdout
        rows.append({"model": build.__name__, "version": version} | json.loads(printed))
    return rows


if __name__ == "__main__":
    print(json.dumps(_measured(sys.argv[1])))
