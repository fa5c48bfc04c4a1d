"""Long studies beside `tests/system/test_pairs.py`."""

import numpy as np
import pytest
from pairs import Pairs, implied
from system.test_pairs import WHOLE_TABLE, check, is_sampled

from jaxgrid.system.features import Feature


@pytest.mark.parametrize(
    "feature", [f for f in Feature if f not in (Feature.INFECTIVITY, Feature.OUTPUTS)]
)
def test_the_independent_answer_would_notice_a_feature_that_was_ignored(feature):
    others = implied({feature, Feature.MIGRATION} if feature is Feature.TORUS else {feature})
    mean, variance, _ = Pairs(others).answer(by_chance=True)
    without, plain_variance, _ = Pairs(others - {feature}).answer(by_chance=True)
    shifted = np.abs(mean.mean(axis=-1) - without.mean(axis=-1)) > 0.04 * mean.mean(axis=-1) + 5
    assert shifted.any() or (abs(np.log(variance / plain_variance)) > np.log(2)).any()


@pytest.mark.parametrize(
    "name, features, number, backend", [case for case in WHOLE_TABLE if not is_sampled(case)]
)
def test_the_rest_of_the_table_of_pairs(name, features, number, backend):
    check(name, features, number, backend)
