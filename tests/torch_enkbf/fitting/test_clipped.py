import numpy as np

import torch_enkbf as enkbf
from benchmarks import processes


def test_clipping_is_named_where_error_bars_call_for_equations():
    random = np.random.default_rng(0)
    x = processes.with_sensor_noise(random, 1, 3000, 0.1, std=0.1)[0].clip(-1, 1)
    result = enkbf.fit(x, 0.1, errors=0.1, model=enkbf.models.OrnsteinUhlenbeck())
    assert result.status == "unsettled" and result.advice[0].kind == "clipped"
