import pytest


def some_extra(cases, *extra):
    """The cases of a slow test, with those marked that .ci/run leaves out."""
    return [pytest.param(case, marks=[pytest.mark.extra] * (case in extra)) for case in cases]
