"""From the parameters in which a drift is linear to the model's own, as for an angle's rate and level."""

import torch
from torch import Tensor

from torch_enkbf.methods.auto.detail import LadderDetail, scales_of
from torch_enkbf.models.base import Model
from torch_enkbf.updates.rule import Belief


def in_own_parameters(belief: Belief, model: Model, points: Tensor) -> Belief:
    """Map a belief about the model's linear form to first order. ``points`` are some of the data."""
    ensemble, circle = belief.ensemble, model.needs.circle
    theta, jacobian = model._structure.linear_form.parameters(ensemble.mean)
    unknown = ensemble.cov.diagonal(dim1=1, dim2=2).isinf()
    unknown = ((jacobian != 0) & unknown[:, None]).any(-1) | (unknown.any(-1, keepdim=True) & (theta == 0))
    cov = jacobian @ ensemble.cov.nan_to_num(0.0, 0.0) @ jacobian.mT
    cov = torch.where(torch.diag_embed(unknown), torch.inf, cov * ~(unknown[:, None] | unknown[..., None]))
    turn = torch.zeros_like(theta)
    if circle is not None:  # the level lies between 0 and a full turn if the data do
        turn[:, 1] = circle * ((points[..., 0] >= 0).all(1) & (theta[:, 1] < 0))
    for b, found in enumerate(belief.diagnoses):
        if (scales := scales_of(found)) is not None:
            mean = model._structure.linear_form.parameters(scales.mean)[0]
            if circle is not None:
                mean[:, 1] += circle * ((float(theta[b, 1] + turn[b, 1]) - mean[:, 1]) / circle).round()
            growth = (scales.std / scales.std[scales.chosen]).nan_to_num(1.0, 1.0)
            std = growth * cov[b].detach().diagonal().sqrt().cpu()
            found.put(LadderDetail(scales._replace(mean=mean, std=std)))
    return belief._replace(ensemble=ensemble._replace(mean=(theta + turn) * ~unknown, cov=cov, about=None))
