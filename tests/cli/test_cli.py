import pathlib
import re
import subprocess
import sys

import distributed
import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.cli import main

SCHOOL = str(pathlib.Path(__file__).parents[2] / "examples" / "boarding_school.csv")


@pytest.mark.slow
def test_simulate_on_a_raster_with_a_store_a_cluster_and_a_plot(tmp_path, capsys):
    (tmp_path / "map.csv").write_text("100,,50.5\n300,200,80.5\n")
    flags = ["simulate", "--raster", tmp_path / "map.csv", "--method", "exact", "--preset", "seir"]
    flags += ["--replicas", 20, "--store", tmp_path / "runs", "--plot", tmp_path / "run.png"]
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster:
        assert main([*map(str, flags), "--scheduler", cluster.scheduler_address]) == 0
    printed, runs = capsys.readouterr().out, jg.load(tmp_path / "runs")
    assert "20 replicas of 731 individuals" in printed and "early extinctions" in printed
    assert f"{runs.attack_rate().mean():.1%}" in printed
    assert not runs.mean["S"][:, 1, 1].any() and (tmp_path / "run.png").exists()


@pytest.mark.slow
def test_fit(tmp_path, capsys):
    flags = ["--population", "763", "--observed", "prevalence", "--noise", "gaussian"]
    assert main(["fit", SCHOOL, *flags, "--plot", str(tmp_path / "fit.png")]) == 0
    assert "1.669" in capsys.readouterr().out and (tmp_path / "fit.png").exists()


@pytest.mark.parametrize(
    "flags, message",
    [
        ("simulate --beta -1", "--beta: must be a number from 0"),
        ("simulate --grid 3x", "--grid: must be like"),
        ("simulate --preset si --alpha 1", "--alpha is not a rate"),
        ("simulate --infected 2000", "more than the 1000"),
        ("simulate --plot nowhere/run.png", "folder that exists"),
        ("simulate --replicas 1e9", "Pass --store"),
        ("fit nothing.csv --population 9 --observed I", "No such file"),
    ],
)
def test_a_mistake_prints_one_line(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(flags.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_does_not_import_jax():
    script = "import sys, jaxgrid.cli as c; c.parser().format_help(); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


@pytest.mark.parametrize("flag", ["--times", "--replicas", "--population"])
@pytest.mark.parametrize("size", ["10000000000", "1e300"])
def test_a_size_past_all_limits_gets_one_line(flag, size, capsys):
    assert main(["simulate", flag, size]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_fit_has_a_flag_for_each_remedy_and_says_what_it_read(tmp_path, capsys):
    totals = np.cumsum([9, 30, 95, 190, 220, 140, 60, 20, 8])
    rows = [f"2021-{k + 1:02},{age},{n}" for k, n in enumerate(totals) for age in ("old", "young")]
    (tmp_path / "t.csv").write_text("\n".join(["period,age,weekly", *rows, "2021-10,old,<5"]))
    command = ["fit", str(tmp_path / "t.csv"), "--population", "1000", "--observed", "incidence"]
    for remedy in (["--weeks", "iso"], ["--missing", "<5"], ["--where", "age=old"]):
        assert main(command) == 2
        message = capsys.readouterr().err
        assert remedy[0] in message and not re.search(r"\w=", message)
        command += remedy
    assert main(command) == 0
    assert re.search(
        "WARNING: the data count .* at most 1,000.*--cumulative", capsys.readouterr().out
    )
    assert main([*command, "--cumulative", "--plot", str(tmp_path / "fit.png")]) == 0
    out = capsys.readouterr().out
    assert "WARNING" not in out and "2021-01-10 to 2021-03-14" in out and "9 not wanted" in out
