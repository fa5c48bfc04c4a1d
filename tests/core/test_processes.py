"""Ctrl-C at any moment of a call, other threads' calls, and forks, each in its own process."""

import os
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="It sends signals, and forks."),
]

#: `endless` would take hours, so a child that ends at all has answered.
PRELUDE = """
import multiprocessing, signal, threading, time
import jax
import jaxgrid as jg

signal.signal(signal.SIGINT, signal.default_int_handler)
model, start = jg.sis(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 10**6, "I": 10**6})
endless = 1e6


def ensemble(end):
    return jg.simulate(model, start, [end], replicas=64, seed=0, method=jg.Exact(), devices=1)


def single(end):
    return jg.sample(model, start, [end], jax.random.key(0), method=jg.Exact())


def has_worked(seconds):
    first = time.process_time()
    return lambda: time.process_time() > first + seconds


def interrupted(call, is_time):
    def press():
        while not is_time():
            time.sleep(0.02)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    try:
        call(endless)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
"""


def printed_by(script, **environment):
    command = [sys.executable, "-c", PRELUDE + script]
    options = {"env": os.environ | environment, "text": True, "timeout": 300}
    return subprocess.check_output(command, **options).splitlines()


def test_ctrl_c_ends_one_long_sample_and_the_next_is_sound():
    script = """
before = int(single(1e-4).totals["I"][0])
interrupted(single, has_worked(1))
print(int(single(1e-4).totals["I"][0]) == before)
"""
    assert printed_by(script) == ["interrupted", "True"]


def test_ctrl_c_while_a_model_compiles_starts_no_batch():
    script = """
interrupted(ensemble, lambda: any(x.name.startswith("jaxgrid") for x in threading.enumerate()))
"""
    assert printed_by(script, JAXGRID_CACHE="off") == ["interrupted"]


def test_ctrl_c_leaves_another_threads_ensemble_alone():
    script = """
ensemble(1e-4)
other = threading.Thread(target=lambda: print(round(ensemble(20.0).mean["I"].item(), -4)))
other.start()
interrupted(ensemble, has_worked(0.3))
other.join()
"""
    assert sorted(printed_by(script)) == ["1000000.0", "interrupted"]


FORKS = """
def recovered(_):
    return round(ensemble(1e-2).mean["recovery"].item(), -2)


def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply(recovered, (None,)))
        except RuntimeError as error:
            print(error)


in_a_fork()
recovered(None)
in_a_fork()
"""


def test_a_fork_runs_before_the_first_model_and_is_refused_after_it():
    before, after = printed_by(FORKS)
    assert before == "2500.0"
    assert 'get_context("spawn")' in after
