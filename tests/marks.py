import pytest


def some_slow(cases, *slow):
    """The cases of a quick test, with those marked that wait for the slow tests."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]
