import math

import torch


def whole(source):
    """All states and all times of a finite source."""
    xs, ts = zip(*source, strict=True)
    return torch.cat(xs, dim=-2), torch.cat(ts)


def assert_mean(draws, expected, bias=0.0):
    """Independent draws along the first axis average to `expected`, within 4.5 standard errors."""
    error = draws.std(dim=0) / math.sqrt(len(draws))
    miss = (draws.mean(dim=0) - torch.as_tensor(expected)).abs()
    assert (miss <= 4.5 * error + bias).all(), f"{draws.mean(dim=0)} ± {error}, expected {expected}"


def outer(a, b):
    return a[..., :, None] * b[..., None, :]
