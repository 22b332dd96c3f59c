import pytest

import streams
import torch_enkbf as enkbf


@pytest.fixture(scope="session")
def estimates():
    """The estimate of a two-scale path after each of 20 chunks of 5,000 samples."""
    source = streams.TwoScale(duration=99.999, chunk_size=5000)
    filt = enkbf.EnKBF(enkbf.models.ScaledLinear(source.drift_matrix))
    return [filt(x, t) for x, t in source]
