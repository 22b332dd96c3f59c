"""The few terms of a drift that the data support.

The estimate and its covariance are Gaussian evidence on all terms at once. Setting the terms D to zero costs
θ_Dᵀ Σ_DD⁻¹ θ_D (Wald's statistic), and each term that is kept costs a penalty. The cheapest set wins.
"""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_enkbf.data.steps import split
from torch_enkbf.methods.auto.detail import LadderDetail
from torch_enkbf.models.base import Model, drift_at, feature_matrix
from torch_enkbf.models.forced import Forced
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import WARMING_UP

MOST_TERMS = 128  # for one coordinate
_SETS = 256  # of each size that the search keeps; with up to 10 terms, those are all
_RIVAL = 6.0  # a set that costs less than this more is over a twentieth as likely
_ALIKE = 1e11  # the variance inflation at which a covariance has no digits left
_TERMS = [
    (r"const|offset|b_\d+|trend:0", ""),
    (r"A_\d+_(\d+)", r"x\1"),
    (r"input:(.*)", r"\1"),
    (r"trend:1", "t"),
    (r"trend:(\d+)", r"t^\1"),
    (r"cycle:(.*):(cos|sin)", r"\2(2 pi t/\1)"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Estimate):
    """An ``Estimate`` of the supported terms alone, refitted with the others at zero.

    Attributes:
        equation: The drift that they make, a line for each coordinate.
        penalty: What each term had to lower Wald's statistic by.
    """

    equation: str = ""
    penalty: float = 0.0

    def to_dict(self) -> Any:
        return super().to_dict() | {"equation": self.equation.split("\n"), "penalty": self.penalty}


def select(estimate: Estimate, model: Model, points: Tensor, risk: float) -> Selection:
    """Select among the terms of one stream's ``estimate``.

    Args:
        points: Some of the data, which tell the coordinate that each term acts on.
        risk: The chance of keeping any needless term, which is shared among all of them (Bonferroni).
    """
    from scipy.special import stdtrit

    found, names, ensemble = estimate._diagnoses[0], model.names, estimate._ensemble
    theta, cov = ensemble.mean[0].detach(), ensemble.cov[0].detach()
    penalty = float(stdtrit(min(max(found.dof, 1.0), 1e12), risk / (2 * len(names)))) ** 2
    groups, kept, notes = _by_coordinate(model, points), list[int](), list[str]()
    if max(map(len, groups)) > MOST_TERMS:
        raise ValueError(
            f"select() searches at most {MOST_TERMS} terms for a coordinate; use a smaller model"
        )
    alike = [names[i] for i in found.collinear] or [
        names[i]
        for g in groups
        for i in g[array(~(linalg.inflation(cov[g][:, g].nan_to_num(0.0, 0.0)) < _ALIKE))]
    ]
    if alike and found.status != WARMING_UP:
        raise ValueError(
            f"the model has more terms than the data can tell apart ({', '.join(alike[:8])}"
            f"{', ...' * (len(alike) > 8)}), so none can be selected; lower the degree, drop terms that repeat "
            "others, or subtract a constant from data that lie far from zero"
        )
    refit = theta.new_zeros(len(names), len(names))
    if not alike:
        for group in groups:
            best, rival = _search(array(theta[group]), array(cov[group][:, group]), penalty)
            keep, drop = group[best], group[~best]
            refit[keep, keep] = 1.0
            if len(drop):
                refit[keep[:, None], drop] = -linalg.solve(cov[drop][:, drop], cov[drop][:, keep]).T
            kept += keep.tolist()
            if rival is not None:
                ours, theirs = (", ".join(names[i] for i in group[s]) for s in (best & ~rival, rival & ~best))
                notes.append(
                    f"The data hardly favour {ours} over {theirs}: feed more data, or drop terms that cannot occur."
                )
    kept.sort()
    mean, cov = refit[kept] @ theta.nan_to_num(), refit[kept] @ cov.nan_to_num(0.0, 0.0) @ refit[kept].T
    known = len(points) > 0 and bool(drift_at(model, points, theta.new_zeros(len(names))).any())
    own: dict[str, Any] = {
        "names": tuple(names[i] for i in kept),
        "mean": mean.to(estimate.mean.dtype),
        "std": cov.diagonal().sqrt().to(estimate.mean.dtype),
        "cov": cov.to(estimate.mean.dtype),
        "equation": _equation(model, groups, dict(zip(kept, mean.tolist(), strict=True)), known),
        "penalty": penalty,
        "_ensemble": ensemble._replace(
            about=None,
            mean=mean[None],
            cov=cov[None],
            members=None if kept else mean.new_empty(1, ensemble.size, 0),
        ),
        "_diagnoses": [
            replace(
                found,
                message=estimate.message,
                details=tuple(each for each in found.details if not isinstance(each, LadderDetail)),
                collinear=(),
                notes=(*found.notes, *notes),
            )
        ],
        "_model": None,
    }
    return Selection(**({item.name: getattr(estimate, item.name) for item in fields(Estimate)} | own))


def _by_coordinate(model: Any, points: Tensor) -> list[np.ndarray]:
    """Return the parameters of each coordinate, or all in one group if some act on several."""
    if model.shared:
        return [np.flatnonzero(model._structure.order % model.dim == a) for a in range(model.dim)]
    acts = (
        array(feature_matrix(model, *split(points, model.dim)).ne(0).any(0))
        if len(points)
        else np.zeros((1, 1))
    )
    if (acts.sum(0) == 1).all() and acts.any(1).all():
        return [np.flatnonzero(row) for row in acts]
    return [np.arange(len(model.names))]


def _search(theta: np.ndarray, cov: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the cheapest set of terms as a mask, and a close rival that swaps some of them for others.

    It drops one term at a time from each of the best sets so far, and conditions the rest on that.
    """
    count, std = len(theta), np.sqrt(cov.diagonal())
    masks, costs = np.ones((1, count), bool), np.array([penalty * count])
    means, covs, seen = (theta / std)[None], (cov / std / std[:, None])[None], [(masks, costs)]
    for _ in range(count):
        sets, terms = np.nonzero(masks)
        variances = covs[sets, terms, terms].clip(min=1e-16)
        trials = costs[sets] + means[sets, terms] ** 2 / variances - penalty
        smaller, order = masks[sets] & (np.arange(count) != terms[:, None]), trials.argsort(kind="stable")
        keys = np.packbits(smaller[order], axis=1)
        best = order[np.sort(np.unique(keys.view(f"V{keys.shape[1]}"), return_index=True)[1])[:_SETS]]
        sets, terms, masks, costs = sets[best], terms[best], smaller[best], trials[best]
        column = covs[sets, terms]
        gain = column / variances[best, None]
        means, covs = (
            means[sets] - gain * means[sets, terms, None],
            covs[sets] - gain[:, :, None] * column[:, None],
        )
        seen.append((masks, costs))
    masks, costs = (np.concatenate(parts) for parts in zip(*seen, strict=True))
    masks, costs = masks[costs.argsort()], np.sort(costs)
    rivals = masks[(costs < costs[0] + _RIVAL) & (masks & ~masks[0]).any(1) & (masks[0] & ~masks).any(1)]
    return masks[0], rivals[0] if len(rivals) else None


def _equation(model: Any, groups: list[np.ndarray], values: dict[int, float], known: bool) -> str:
    inner, lines = model.model if isinstance(model, Forced) else model, []
    for a, group in enumerate(groups):
        text = ""
        for i in (i for i in group.tolist() if i in values):
            value, term = (
                values[i],
                re.sub(r"^f\d+:", "", model.names[i]) if len(groups) > 1 else model.names[i],
            )
            if term == "rate" and inner._structure.linear_in_x and inner.shared:
                value, term = -value, "x"
            term = next((m.expand(new) for old, new in _TERMS if (m := re.fullmatch(old, term))), term)
            text += f" {'-' if value < 0 else '+'} {abs(value):.4g} {term}".rstrip()
        if known:
            text += " + (the known part)"
        text = re.sub(r"^ \+ ", "", re.sub(r"^ - ", "-", text))
        lines.append(f"dx{a if len(groups) > 1 else ''} = {f'({text}) dt + ' if text else ''}noise")
    return "\n".join(lines)
