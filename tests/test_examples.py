"""The examples that need no data from elsewhere."""

import pathlib
import runpy

import pytest

import jaxgrid as jg

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


def test_the_file_of_the_variants_is_the_model_in_python():
    model, start = runpy.run_path(EXAMPLES / "variants.py")["model_and_start"]()
    written, written_start = jg.read_model(EXAMPLES / "variants.toml")
    assert written.equations() == model.equations() and written.transfers == model.transfers
    for name, parameter in model.parameters.items():
        assert written.parameters[name].described() == parameter.described()
    expected = start.laid_on(model.compile()).expected
    assert (written_start.laid_on(written.compile()).expected == expected).all()


@pytest.mark.slow
def test_the_admissions_of_the_variants_are_fitted():
    example = runpy.run_path(EXAMPLES / "variants.py")
    fit = example["fitted_to_its_own_admissions"](*example["model_and_start"]())
    assert fit.converged
    assert fit.params == pytest.approx({"beta": 0.027, "advantage": 1.5}, rel=0.03)


@pytest.mark.slow
def test_summaries_of_the_school_lead_to_its_rates():
    """Least squares gives 1.67 and 0.44 (Keeling and Rohani, 2008, have 1.66 and 0.45)."""
    nearest = runpy.run_path(EXAMPLES / "summaries.py")["nearest"]()
    assert nearest[["beta", "alpha"]].median().tolist() == pytest.approx([1.67, 0.44], rel=0.15)
