import pytest
import torch

import streams
from torch_enkbf import models

PAPER = streams.TwoScale(theta=1.5)


@pytest.mark.parametrize(
    ("source", "model"),
    [
        (PAPER, models.ScaledLinear(PAPER.drift_matrix)),
        (streams.OrnsteinUhlenbeck(-2, mean=3), models.OrnsteinUhlenbeck()),
        (streams.TwoScale(mean=[1, 2]), models.Linear(2)),
        (streams.AdvectionDiffusion(8, 2.0), models.AdvectionDiffusion(8, 2.0)),
        (streams.LorenzDoubleWell(linear=2, cubic=3), models.Polynomial(1, 3)),
        (streams.RippledPotential(), models.OrnsteinUhlenbeck()),
    ],
)
def test_the_matching_model_at_the_truth_has_the_drift_of_the_source(source, model):
    x = torch.randn(5, source.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert tuple(source.truth) == tuple(model.names)
    torch.testing.assert_close(model(x, x.new_tensor(list(source.truth.values()))), source.drift(x))
