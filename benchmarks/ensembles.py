"""Large runs: every core, the store, memory, and the wait for a first result. Wall-clock times."""

import functools
import os
import pathlib
import re
import subprocess
import sys
import tempfile
import time

import numpy as np
from workloads import WORKLOADS, peak_gigabytes, race, timed


def cores_and_store():
    """The leap on all workers against one, and what storing its totals adds in 16 pairs of runs."""
    rows = []
    for name, replicas in (("small", 8192), ("large", 384)):
        run = functools.partial(WORKLOADS[name].simulate, replicas)

        def stored(run=run):
            with tempfile.TemporaryDirectory() as folder:
                run(store=folder)

        seconds = race({"one": lambda run=run: run(devices=1), "all": run}, 20, time.perf_counter)
        stored()
        costs = []
        for order in [(run, stored), (stored, run)] * 8:
            lap = {function: timed(function, time.perf_counter)[0] for function in order}
            costs.append(100 * (lap[stored] / lap[run] - 1))
        rows.append(
            {
                "workload": name,
                "all cores × one": seconds["one"] / seconds["all"],
                "store costs %": np.mean(costs),
                "± s.e.": np.std(costs, ddof=1) / np.sqrt(len(costs)),
            }
        )
    return rows


def stored_fields():
    """Peak memory on small with `keep_fields=True` and a store."""
    rows = []
    for replicas in (4000, 40_000):
        with tempfile.TemporaryDirectory() as folder:
            WORKLOADS["small"].simulate(replicas, keep_fields=True, store=folder)
        rows.append({"replicas": replicas, "peak GB": peak_gigabytes()})
    return rows


def million():
    """A million replicas of mixed, with 101 times each, in memory."""
    seconds, runs = timed(lambda: WORKLOADS["mixed"].simulate(10**6), time.perf_counter)
    mean = runs.totals["R"][:, -1].mean()
    return [
        {
            "s": seconds,
            "peak GB": peak_gigabytes(),
            "error %": 100 * (mean / WORKLOADS["mixed"].reference - 1),
        }
    ]


def first_result():
    """From process start to the end of the README's example, with 64 replicas and a new cache."""
    readme = (pathlib.Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?jg\.simulate\(.*?\n)", readme, re.DOTALL)[1]
    example = re.sub(r"replicas=\d+", "replicas=64", example)
    commands = {
        "Python": [sys.executable, "-c", f"import jaxgrid; jaxgrid.use_cache()\n{example}"],
        "jaxgrid simulate": [sys.executable, "-m", "jaxgrid", "simulate", "--replicas", "64"],
    }
    settings = dict.fromkeys(commands, {})
    if earlier := os.environ.get("JAXGRID_EARLIER"):  # a checkout to time beside this one
        commands["the same, earlier"] = commands["jaxgrid simulate"]
        settings["the same, earlier"] = {"PYTHONPATH": earlier}
    rows = []
    for name, command in commands.items():
        laps = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                options = {
                    "env": os.environ | settings[name] | {"JAXGRID_CACHE": cache},
                    "capture_output": True,
                    "cwd": cache,
                }
                run = functools.partial(subprocess.run, command, check=True, **options)
                laps.append([timed(run, time.perf_counter)[0] for _ in range(2)])
        first, second = np.median(laps, axis=0)
        rows.append(
            {
                "example": name,
                "first process, s": first,
                "second, s": second,
                "ratio": second / first,
            }
        )
    return rows
