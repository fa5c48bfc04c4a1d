"""`jaxgrid doctor`: does each backend give the right law here, and how fast?"""

import argparse
import importlib.metadata
import platform
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats

import jaxgrid as jg
from jaxgrid.core import resources
from jaxgrid.samplers.kernels import toolchain
from jaxgrid.samplers.methods import Method

# A sound backend fails one check in a million or so.
SIGMAS = 5.0
LEAST_P = 1e-6


class Workload(NamedTuple):
    """SIR from ten infectious in a corner. The answers are from an independent simulator in C."""

    side: int
    per_site: int
    mu: float
    horizon: float
    #: The mean of R at the horizon, and its standard error.
    mean: float
    error: float


WORKLOADS = {
    "mixed": Workload(1, 1000, 0.0, 100, 796.59, 0.09),
    "small": Workload(8, 100, 0.002, 60, 4604.8, 2.6),
}


def _backends() -> dict[str, tuple[Method, dict[str, int]]]:
    """Each with the replicas that a CPU runs in about a second."""
    backends: dict[str, tuple[Method, dict[str, int]]] = {}
    if toolchain.is_installed():
        backends["leap, Warp"] = jg.TauLeap(backend="warp"), {"mixed": 100_000, "small": 4096}
        backends["exact, Warp"] = jg.Exact(backend="warp"), {"mixed": 60_000, "small": 128}
    backends["leap, XLA"] = jg.TauLeap(backend="xla"), {"mixed": 40_000, "small": 1024}
    backends["exact, XLA"] = jg.Exact(backend="xla"), {"mixed": 20_000, "small": 96}
    return backends


def _checked(
    name: str, method: Method, replicas: int, device: jax.Device
) -> Iterator[tuple[str, bool]]:
    """Run one workload on a device, time it, and compare it with the known answer."""
    w = WORKLOADS[name]
    space: Any = jg.Grid((w.side,) * 2) if w.side > 1 else jg.WellMixed()
    model = jg.sir(space, 0.5, 0.25, w.mu)
    ill = 10 * np.eye(1, space.size).reshape(space.shape)

    def run(model: jg.Model, first: dict[str, Any], end: float) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        options = {
            "replicas": replicas,
            "seed": 0,
            "method": method,
            "devices": device,
            "progress": False,
        }
        totals = jg.simulate(model, jg.Counts(first), np.array([end]), **options).totals["R"][:, 0]
        return time.perf_counter() - began, totals

    # Where nobody is infected anew, the number recovered is binomial. This run also compiles.
    compiling, recovered = run(model.with_params(beta=0), {"S": 0 * ill, "I": ill}, 4.0)
    law = scipy.stats.binom.pmf(np.arange(11), 10, 1 - np.exp(-1)) * replicas
    counts = np.bincount(np.clip(recovered, 0, 11), minlength=12)
    pooled = [[x[:6].sum(), x[6], x[7], x[8:].sum()] for x in (counts, law)]
    p = scipy.stats.chisquare(*pooled).pvalue * (counts[11] == 0)
    yield f"binomial p = {p:.2g}", bool(p > LEAST_P)

    seconds, sizes = run(model, {"S": w.per_site - ill, "I": ill}, w.horizon)
    error = np.hypot(sizes.std() / replicas**0.5, w.error)
    allowed = SIGMAS * error + 0.005 * w.mean * isinstance(method, jg.TauLeap)
    yield (
        f"mean {sizes.mean():,.1f} ± {error:.1f} for {w.mean:,.1f}",
        bool(abs(sizes.mean() - w.mean) < allowed),
    )
    yield f"{replicas / seconds:,.0f} replicas/s after {compiling:.1f} s", True


def run(arguments: argparse.Namespace) -> int:
    """Print the versions and devices, and check each backend on each device."""
    installed = {x.name.lower(): x.version for x in importlib.metadata.distributions() if x.name}
    versions = [
        f"{k} {v}"
        for k, v in sorted(installed.items())
        if k.startswith(("jax", "warp", "numpy", "diffrax"))
    ]
    print(f"Python {platform.python_version()} on {platform.platform()}, {resources.cores()} cores")
    print(
        ", ".join(versions)
        + ("" if toolchain.is_installed() else "; no Warp, so XLA runs everything")
    )
    for device in jax.local_devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        print(
            f"device {device.id}: {device.device_kind} ({device.platform})"
            + (f", {(memory or 0) / 1e9:.0f} GB" if memory else "")
        )
    wrong = 0
    # One device of each kind, so that a node of eight cards takes no longer than one.
    for device in {device.device_kind: device for device in jax.local_devices()}.values():
        print(
            f"\nOn device {device.id}"
            + (" and one core" if device.platform == "cpu" else "")
            + ", by the wall's clock:"
        )
        for label, (method, sizes) in _backends().items():
            for name, replicas in sizes.items():
                try:
                    found = list(
                        _checked(
                            name, method, replicas * (1 if device.platform == "cpu" else 8), device
                        )
                    )
                except (RuntimeError, ValueError) as error:
                    found = [(" ".join(str(error).split())[:300], False)]
                is_right = all(good for _, good in found)
                wrong += not is_right
                print(
                    f"{'ok' if is_right else 'WRONG':6}{label:12}{name:6} "
                    f"{'; '.join(x for x, _ in found)}",
                    flush=True,
                )
    print(
        f"\n{wrong} checks failed. Please report this, with the lines above."
        if wrong
        else "\nEvery law is right."
    )
    return int(wrong > 0)
