import pytest


def some_slow(cases, *slow):
    """The cases of a quick test, with those marked that wait for the slow tests."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]


def some_extra(cases, *extra):
    """The cases of a test, with those marked that only `pytest -m slow` runs, and .ci/run not."""
    marks = [pytest.mark.slow, pytest.mark.extra]
    return [pytest.param(case, marks=marks * (case in extra)) for case in cases]
