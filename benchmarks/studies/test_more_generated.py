"""The generated models that `tests/test_generated.py` leaves to a long study."""

import pytest
import test_generated as generated


def cases():
    for name, check in vars(generated).items():
        for shape, formulas in getattr(check, "studied", ()) if name.startswith("test_") else ():
            yield pytest.param(check, shape, formulas, id=f"{name}-{shape}", marks=marks_of(check))


def marks_of(check):
    return [pytest.mark.runs(*mark.args) for mark in check.pytestmark if mark.name == "runs"]


@pytest.mark.parametrize("check, shape, formulas", list(cases()))
def test_a_further_generated_model(check, shape, formulas):
    check(shape, formulas)
