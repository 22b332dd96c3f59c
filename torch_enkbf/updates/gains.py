"""The gains of the feedback particle filter: each turns members and their log-likelihoods h into moved members."""

import numpy as np

from torch_enkbf.numerics import linalg
from torch_enkbf.updates.peaks import effective_size, peak_labels

_LEAK = 1e-3  # keeps the kernel's potential finite where the members fall into groups


def weights_of(h: np.ndarray) -> np.ndarray:
    weights = np.exp(h - h.max())
    return weights / weights.sum()


def _moments(members: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ members / weights.sum()
    return mean, (members - mean).T * weights @ (members - mean) / weights.sum()


def _too_few(members: float, parameters: int) -> bool:
    """Whether so many members cannot tell a covariance."""
    return members < 2 * parameters + 2


def _matched(members: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the members after the affine map that gives them those moments, or the mean if they are too few."""
    centre, own = _moments(members, np.ones(len(members)))
    if _too_few(len(members), len(mean)):
        return members - centre + mean
    return mean + (members - centre) @ (linalg.root(cov) @ linalg.whitener(own)).T


def _squared_distances(members: np.ndarray) -> np.ndarray:
    """Return those between all members, in units of their spread."""
    from scipy.spatial.distance import cdist

    mean, cov = _moments(members, np.ones(len(members)))
    white = (members - mean) @ linalg.whitener(cov).T
    return cdist(white, white, "sqeuclidean")


class Transport:
    """Reich's ensemble transform (2013): the least move, in squares, from weighted members to equal ones.

    Attributes:
        least_size: The effective share of the members below which they are due to move.
    """

    least_size = 0.61

    def __call__(
        self, members: np.ndarray, h: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moved ``members (members, p)``, and the number of each one's peak, from the heaviest on.

        Transport shrinks the spread (Acevedo, de Wiljes and Reich 2017), so each peak is then given exactly its
        weighted mean and covariance. Before that, its members are scattered by ``noise``, which is shaped like them
        and counts in the peak's own deviations.
        """
        weights = weights_of(h)
        sources = peak_labels(members, weights)
        moved, labels = self._move(members, weights, sources)
        sizes, first_cov = np.bincount(labels), None
        kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        for label in kept:
            own, shares = labels == label, weights * (sources == label)
            mean, cov = _moments(members, shares)
            if first_cov is None:
                first_cov = cov
            elif _too_few(effective_size(shares), len(mean)):
                cov = first_cov
            if noise is not None:
                moved[own] += noise[own] @ linalg.root(cov).T
            moved[own] = _matched(moved[own], mean, cov)
        return moved, (labels[:, None] == kept).argmax(1)

    def _move(
        self, members: np.ndarray, weights: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        plan = self._plan(members, weights)
        # A member that would draw on two peaks, and so land between them, keeps to the one that gives it most.
        labels = (plan.T @ (sources[:, None] == np.arange(sources.max() + 1))).argmax(1)
        plan *= sources[:, None] == labels
        return plan.T @ members / plan.sum(0)[:, None], labels

    @staticmethod
    def _plan(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return how much of each member's weight, by rows, goes to each new member."""
        size = len(members)
        if members.shape[1] > 1:
            from ot import emd

            return emd(weights, np.full(size, 1 / size), _squared_distances(members), numItermax=size**3)
        # On a line, each new member takes its own stretch of the weights, laid end to end in order.
        order = np.argsort(members[:, 0], kind="stable")
        ranks = np.argsort(order)
        ends, places = weights[order].cumsum()[ranks, None], ranks / size
        return (np.minimum(ends, places + 1 / size) - np.maximum(ends - weights[:, None], places)).clip(min=0)


class Kernel(Transport):
    """The diffusion map of Taghvaei, Mehta and Meyn (2020): K = ∇φ, where −∇·(π∇φ) = π(h − h̄).

    It is a flow, so its steps are short. No flow crosses the gap between two peaks, and there transport takes over.
    """

    least_size = 0.83

    def _move(
        self, members: np.ndarray, weights: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if sources.any():
            return super()._move(members, weights, sources)
        distances, size = _squared_distances(members), len(members)
        width = distances.mean() / (2 * np.log(size)) + 1e-12  # ε
        kernel = np.exp(-distances / (4 * width))
        kernel /= np.sqrt(kernel.sum(0) * kernel.sum(1)[:, None])
        markov, stationary = kernel / kernel.sum(1)[:, None], kernel.sum(1) / kernel.sum()
        # The weights stand in for h, to which they are equal to first order, because they are bounded.
        source = width * size * (weights - stationary @ weights)
        potential = np.linalg.solve((1 + _LEAK) * np.eye(size) - markov, source) + source
        slopes = markov * (potential - (markov @ potential)[:, None]) / (2 * width)
        return members + slopes @ (members - members.mean(0)), sources
