"""Which tests and examples run, and when. The tests' own settings are in `tests/conftest.py`."""

import random
import time

import matplotlib
import pytest

matplotlib.use("agg")
#: Examples that compile much, and whose functions the quick examples of the plots call anyway.
SLOW_EXAMPLES = (
    "jaxgrid.analysis.plans.",
    "jaxgrid.analysis.rare.",
    "jaxgrid.inference.bayes.",
    "jaxgrid.inference.outlook.",
    "jaxgrid.theory.convergence.",
)


def pytest_addoption(parser):
    parser.addoption(
        "--until",
        type=float,
        metavar="UNIX_TIME",
        help="skip the tests that have not begun by then",
    )
    parser.addoption("--shuffle", metavar="SEED", help="take the files in this seed's order")


def mark_if_slow(item):
    """The slow examples are essential, and whatever is essential is one of the slow tests."""
    if isinstance(item, pytest.DoctestItem) and item.name.startswith(SLOW_EXAMPLES):
        item.add_marker(pytest.mark.essential)
    if item.get_closest_marker("essential"):
        item.add_marker(pytest.mark.slow)


def shuffle_files(items, seed):
    """Reorder the files. A file's tests stay together, since they share compiled code."""
    files = sorted({item.path for item in items})
    random.Random(seed).shuffle(files)
    items.sort(key=lambda item: files.index(item.path))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        mark_if_slow(item)
    seed = config.getoption("--shuffle")
    if seed is not None:
        shuffle_files(items, seed)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    deadline = item.config.getoption("--until")
    if deadline is not None and time.time() > deadline:
        pytest.skip("not run: the time given by --until had passed")


@pytest.fixture(autouse=True)
def close_the_figures_of_an_example(request):
    yield
    if request.node.name.startswith("jaxgrid.plot."):
        matplotlib.pyplot.close("all")
