"""A seed gives the path that it gave when released."""

import numpy as np
import pytest

from tests.compatibility import stored
from tests.compatibility.results.sources import FILE, SOURCES, samples

RELEASED = stored.read(FILE)


@pytest.mark.parametrize("name", SOURCES | RELEASED)
def test_the_path_is_as_released(name):
    for ours, theirs in zip(samples(name), RELEASED[name], strict=True):
        assert ours.keys() == theirs.keys()
        for key, values in theirs.items():
            actual, expected = np.array(ours[key], float), np.array(values, float)  # None becomes NaN
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9, err_msg=key)
