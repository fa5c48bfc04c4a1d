"""Run the benchmarks: all of them, or those named. Writes results.json and results.png.

Each runs in a process of its own, on one core unless it is about using them all.
"""

import argparse
import importlib
import importlib.metadata
import json
import os
import pathlib
import platform
import subprocess
import sys
import tempfile

SECTIONS = {
    "samplers": "peers equal_error leap_precision cost_per_draw cost_per_event "
    "formulas varying_field single_replica scaling compile_and_memory",
    "shaped": "shaped",
    "devices": "ensembles_on_a_device",
    "tricks": "tricks",
    "generator": "generator",
    "accelerator": "a100",
    "h100": "h100",
    "models": "published awkward",
    "limits": "solve_precision solve_mesh gaussian joint_limit calibration",
    "small_fits": "first_fit small_solves regions_gradient cholera",
    "groups": "group_cost age_peer country",
    "inference": "filter_speed measles_likelihoods measles_fits posterior_coverage "
    "chance_in_the_likelihood forecast_coverage measles_forecasts flu_forecasts",
    "questions": "stopping rare_events outbreak_maps doses_by_district",
    "tuning": "forecast_constants",
    "season": "hubs_in_sample hubs_left_out hubs_with_a_state other_diseases",
    "reading": "tables",
    "ensembles": "cores_and_store stored_fields million first_result",
}
HOME = {name: module for module, names in SECTIONS.items() for name in names.split()}


def measure(name, output):
    if HOME[name] not in ("ensembles", "devices") and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    function = getattr(importlib.import_module(HOME[name]), name)
    device = jax.devices()[0]
    section = {"about": function.__doc__, "rows": function()}
    kind = processor() if device.platform == "cpu" else device.device_kind
    output.write_text(
        json.dumps({"device": f"{kind} ({device.platform})", "section": section}, default=float)
    )


def processor():
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def table(rows):
    """As Markdown, for docs/performance.md."""

    def cell(value):
        if isinstance(value, int):
            return f"{value:,}"
        if isinstance(value, float):
            return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return value or ""

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c)) for c in columns] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(HOME))
    parser.add_argument("--output", type=pathlib.Path, default=pathlib.Path("build/benchmarks"))
    parser.add_argument("--data", help="a folder with the real data; see inference.py")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(HOME):
        parser.error(f"there is no section {name!r}")
    if arguments.data:
        os.environ["JAXGRID_DATA"] = arguments.data
    if arguments.child:
        return measure(arguments.sections[0], arguments.output)

    packages = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    wanted = (
        "jaxgrid",
        "jax",
        "scipy",
        "casadi",
        "rebop",
        "gillespy2",
        "strengths",
        "stochastix",
        "ziglang",
    )
    results = {
        "versions": {name: packages.get(name) for name in wanted},
        "cores": os.cpu_count(),
        "sections": {},
    }
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.sections or HOME:
        with tempfile.TemporaryDirectory() as folder:
            output = pathlib.Path(folder) / "section.json"
            subprocess.run(
                [sys.executable, __file__, name, "--child", "--output", output], check=True
            )
            measured = json.loads(output.read_text())
        results["device"], results["sections"][name] = measured["device"], measured["section"]
        print(f"\n## {name}, on {measured['device']}\n{measured['section']['about']}\n")
        print(table(measured["section"]["rows"]), flush=True)
        (arguments.output / "results.json").write_text(json.dumps(results, indent=1))
    return importlib.import_module("figure").draw(results, arguments.output / "results.png")


if __name__ == "__main__":
    main()
