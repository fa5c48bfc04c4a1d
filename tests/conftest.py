import atexit
import contextlib
import gc
import os
import shutil
import tempfile

import hypothesis
import jax
import matplotlib
import matplotlib.pyplot as plt
import programs
import pytest

matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")
# Most of the suite's time goes on tracing and compiling. These two spare about a tenth of it.
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure():
    """Kernels are cached in a folder that a run's workers share, and not in the user's own."""
    if "JAXGRID_CACHE" not in os.environ:
        os.environ["JAXGRID_CACHE"] = folder = tempfile.mkdtemp(prefix="jaxgrid-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    programs.start_recording()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Hold a test to the programs that it says it runs."""
    programs.record.clear()
    result = yield
    meant = {name for mark in item.iter_markers("runs") for name in mark.args}
    if complaint := programs.record.complaint(meant):
        pytest.fail(complaint, pytrace=False)
    return result


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def compilations():
    """A context that yields a list with one entry for each compilation inside it."""

    @contextlib.contextmanager
    def counting():
        seen = []

        def listen(event, *_, **__):
            if event.endswith("backend_compile_duration"):
                seen.append(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting
