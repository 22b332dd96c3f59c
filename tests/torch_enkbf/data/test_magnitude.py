"""The first pass over a chunk sees every value, however the chunk lies in memory."""

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, path
from torch_enkbf.data.magnitude import is_ordinary

LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.mT.contiguous().mT,
    "every other row": lambda x: x.repeat_interleave(2, 1)[:, ::2],
    "some columns": lambda x: x.repeat(1, 1, 2)[..., : x.shape[2]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e101])
def test_one_bad_value_is_seen_wherever_it_stands(layout, dim, bad):
    x = LAYOUTS[layout](torch.ones(2, 70, dim, dtype=torch.float64))
    assert is_ordinary(x)
    for place in np.ndindex(*x.shape):
        x[place] = bad
        assert not is_ordinary(x), place
        x[place] = 1.0


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_values_behind_a_header_of_odd_length_are_taken(convert):
    x = path(1, 500)
    t, u = DT * np.arange(len(x)), np.sin(np.arange(len(x)) / 7)

    def unaligned(values):
        return convert(np.frombuffer(bytearray(b"\0" + values.tobytes()), offset=1).reshape(values.shape))

    model = enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), inputs=["u"])
    filters = enkbf.EnKBF(model), enkbf.EnKBF(model)
    filters[0].update(x, t, u)
    filters[1].update(*map(unaligned, (x, t, u)))
    assert torch.equal(*(filt.estimate(warn=False).mean for filt in filters))
