"""`jaxgrid doctor`: it passes what is right, fails what is wrong, and outlives its workers."""

import os
import pathlib
import shutil
import subprocess
import sys

import jax
import pytest

import jaxgrid as jg
from jaxgrid.cli import doctor, main
from jaxgrid.cli.doctor import cases, examine, examiner, plan
from jaxgrid.cli.doctor.plan import Check, Verdict

ONE_TOWN = Check("one town", "Exact", "kernel")


def test_the_full_check_has_every_case_in_every_sampler_and_backend():
    checks = set(plan.checks_of(is_full=True))
    assert {check.case for check in checks} == {
        *cases.CASES,
        plan.TRIAL,
        plan.FILTER,
        plan.LIMIT,
        plan.FIT,
    }
    small, large, filter_limit_and_fit, trial = 6 * 3, 2, 3, 1
    assert len(checks) == len(plan.BACKENDS) * (small + large + filter_limit_and_fit) + trial
    assert set(plan.checks_of(is_full=False)) < checks


def test_the_known_final_size_is_that_of_the_simulator_in_c():
    assert cases._mean_final_size(990, 10) == pytest.approx(
        796.59, abs=0.3
    )  # benchmarks/exact_sir.c


@pytest.mark.slow
@pytest.mark.parametrize("case", plan.SMALL_CASES)
def test_a_right_law_passes_and_infection_that_is_a_tenth_too_fast_fails(monkeypatch, case):
    monkeypatch.setattr(examine, "LEAST_SECONDS", 0)
    check, device = Check(case, "TauLeap", "kernel"), jax.devices()[0]
    finding = examine.examined(check, device)
    assert finding.verdict == Verdict.RIGHT and finding.per_second > 0
    simulate = jg.simulate
    monkeypatch.setattr(
        jg, "simulate", lambda m, *x, **k: simulate(m.with_params(beta=0.55), *x, **k)
    )
    assert examine.examined(check, device).verdict == Verdict.WRONG


#: It crashes on the first sampler, hangs on the second and is right on the third.
STAND_IN_WORKER = """
import json, os, sys, time
for line in sys.stdin:
    request = json.loads(line)
    if request == "survey":
        answer = {"lines": ["a machine"], "accelerators": [["gpu", 3, "a GPU"]], "cores": 1}
    elif request[0][1] == "TauLeap":
        print("an illegal address", file=sys.stderr, flush=True)
        os._exit(7)
    elif request[0][1] == "Euler":
        time.sleep(60)
    else:
        answer = ["ok", "as it should be", 2.0, 12345.6]
    print("noise from a library\\nanswer", json.dumps(answer), flush=True)
"""


def test_it_goes_on_past_a_crash_and_a_hang(monkeypatch, tmp_path, capsys):
    checks = [ONE_TOWN._replace(method=sampler) for sampler in plan.SAMPLERS]
    monkeypatch.setattr(doctor, "checks_of", lambda is_full: checks)
    monkeypatch.setattr(doctor, "SECONDS_A_CHECK", 3)
    monkeypatch.setattr(examiner, "command_for", lambda *_: [sys.executable, "-c", STAND_IN_WORKER])
    assert main(["doctor", "--full", "--report", str(tmp_path / "report.md")]) == 1
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "| one town | Exact | 12,300 (2.0 s) |  | 12,300 (2.0 s) |  |" in report
    assert "code 7: an illegal address" in report and "had not ended after 3 s" in report
    assert "a GPU: kernel" in capsys.readouterr().out


def test_a_report_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    assert main(["doctor", "--report", str(tmp_path / "nowhere" / "report.md")]) == 2
    assert "a folder that exists" in capsys.readouterr().err


#: All that jaxgrid depends on beyond what comes with a usual image for JAX on a GPU.
ABSENT = "babel blackjax epiweeks filelock google_crc32c matplotlib numcodecs openpyxl"
ABSENT += " platformdirs scoringrules tomli_w zarr ziglang"
WITHOUT_THEM = f"""
import importlib.metadata, sys
sys.modules.update(dict.fromkeys({ABSENT.split()!r}))
version = importlib.metadata.version
importlib.metadata.version = lambda name: version("no-such" if name == "jaxgrid" else name)
"""


@pytest.mark.slow
def test_a_bare_checkout_says_what_it_skips_and_a_kill_keeps_the_report(tmp_path):
    package = pathlib.Path(jg.__file__).parent
    shutil.copytree(package, tmp_path / "jaxgrid")
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_THEM)
    report = tmp_path / "report.md"
    command = [sys.executable, "-m", "jaxgrid", "doctor", "--full", "--report", report]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE) as child:
        next(line for line in child.stdout if line.startswith(b"ok"))
        child.kill()
    text = report.read_text("utf-8")
    assert "**skipped**, as `the package ziglang is not installed`" in text
    assert " ok" in text and "not reached" in text and "FAILED" not in text


@pytest.mark.slow
def test_its_filter_and_its_fit_need_none_of_those_packages():
    script = f"""{WITHOUT_THEM}
from jaxgrid.cli.doctor import ONE_CORE, worker
for check in (["filter", "TauLeap", "xla"], ["fit", "calibrate", "xla"]):
    print(*worker._answer([check, ONE_CORE])[:1])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["ok", "ok"], done.stderr[-2000:]


@pytest.mark.slow
@pytest.mark.parametrize("case", [plan.LIMIT, plan.FIT])
def test_the_full_check_covers_the_limits_kernel(case):
    (check,) = [x for x in plan.checks_of(is_full=True) if (x.case, x.backend) == (case, "kernel")]
    assert examine.examined(check, jax.devices()[0]).verdict == plan.Verdict.RIGHT
