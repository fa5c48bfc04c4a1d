"""A process that makes checks, so that a crash or a hang costs the doctor only one of them.

It reads a request on each line of its input, and writes the answer as a line of JSON. Its one
argument, if it has any, is the core that it keeps to.
"""

import contextlib
import importlib.metadata
import json
import os
import platform
import sys
import warnings
from typing import Any

from jaxgrid import __version__
from jaxgrid.cli.doctor.plan import ANSWER, SURVEY, Check, Finding, Hardware, Verdict

PACKAGES = "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "ziglang", "diffrax", "numpy"


def _processor() -> str:
    """The CPU's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _survey() -> dict[str, Any]:
    """Some lines on this machine, and one device of each kind that is no CPU."""
    import jax

    from jaxgrid.core import resources
    from jaxgrid.engines.kernels import support

    versions = [f"jaxgrid {__version__}"]
    for package in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    lines = [
        f"Python {platform.python_version()} on {platform.platform()}",
        ", ".join(versions),
        f"{_processor()}, {resources.cores()} cores: {support.tools_for(jax.devices('cpu')[0])}",
    ]
    accelerators: dict[str, Hardware] = {}
    for device in jax.local_devices():
        if device.platform == "cpu":
            continue
        kind = device.device_kind
        gigabytes = (device.memory_stats() or {}).get("bytes_limit", 0) / 1e9
        lines.append(f"{kind}, {gigabytes:.0f} GB for JAX: {support.tools_for(device)}")
        accelerators.setdefault(kind, Hardware(device.platform, device.local_hardware_id, kind))
    return {"lines": lines, "accelerators": list(accelerators.values()), "cores": resources.cores()}


def _finding(check: Check, place: Hardware) -> Finding:
    """Make a check, unless something that it needs is not installed."""
    import jax

    from jaxgrid.cli.doctor.examine import examined
    from jaxgrid.engines.kernels import support

    devices = jax.local_devices(backend=place.platform)
    device = next((x for x in devices if x.local_hardware_id == place.ordinal), devices[0])
    if check.backend == "kernel":
        obstacle = support.obstacle_on(device)
        if obstacle is not None:
            verdict = Verdict.SKIPPED if obstacle.is_expected else Verdict.FAILED
            return Finding(verdict, obstacle.reason)
    return examined(check, device)


def _answer(request: Any) -> Any:
    """To one line of the input."""
    try:
        if request == SURVEY:
            return _survey()
        return _finding(Check(*request[0]), Hardware(*request[1]))
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        return Finding(Verdict.SKIPPED, f"the package {package} is not installed")
    except Exception as error:
        said = " ".join(str(error).split())
        return Finding(Verdict.FAILED, f"{type(error).__name__}: {said[:400]}")


def main(arguments: list[str]) -> None:
    """Answer until the input ends."""
    if arguments and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(arguments[0])]})
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(f"\n{ANSWER}{json.dumps(_answer(json.loads(line)))}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
