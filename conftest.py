"""Which tests and examples run where. The tests' own settings are in `tests/conftest.py`."""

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.startswith(SLOW_EXAMPLES):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def close_the_figures_of_an_example(request):
    yield
    if request.node.name.startswith("jaxgrid.plot."):
        matplotlib.pyplot.close("all")
