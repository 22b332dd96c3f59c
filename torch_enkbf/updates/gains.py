"""The gains of the feedback particle filter: each turns members and their log-likelihoods h into moved members."""

import numpy as np

from torch_enkbf.numerics import linalg
from torch_enkbf.updates.peaks import effective_size, peak_labels


def weights_of(h: np.ndarray) -> np.ndarray:
    weights = np.exp(h - h.max())
    return weights / weights.sum()


def _moments(members: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ members / weights.sum()
    return mean, (members - mean).T * weights @ (members - mean) / weights.sum()


def _matched(members: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the members after the affine map that gives them those moments, or the mean if they are too few."""
    centre, own = _moments(members, np.ones(len(members)))
    if len(members) < 2 * len(mean) + 2:
        return members - centre + mean
    return mean + (members - centre) @ (linalg.root(cov) @ linalg.whitener(own)).T


def _squared_distances(members: np.ndarray) -> np.ndarray:
    """Return those between all members, in units of their spread."""
    from scipy.spatial.distance import cdist

    mean, cov = _moments(members, np.ones(len(members)))
    white = (members - mean) @ linalg.whitener(cov).T
    return cdist(white, white, "sqeuclidean")


class Transport:
    """Reich's ensemble transform: the least move, in squares, from weighted members to equal ones.

    Attributes:
        least_size: The effective share of the members below which they are due to move.
    """

    least_size = 0.61

    def __call__(
        self, members: np.ndarray, h: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moved ``members (members, p)``, and the number of each one's peak, from the heaviest on.

        Each peak gets exactly its weighted mean and covariance, which is the correction to second order. Before that,
        its members are scattered by ``noise``, which is shaped like them and counts in the peak's own deviations.
        """
        weights = weights_of(h)
        sources = peak_labels(members, weights)
        moved, labels = self._move(members, weights, sources)
        kept, usual = np.argsort(-np.bincount(labels), kind="stable")[: len(np.unique(labels))], None
        for label in kept:
            own, shares = labels == label, weights * (sources == label)
            mean, cov = _moments(members, shares)
            # A peak of a few members cannot tell its own width, and takes that of the heaviest.
            cov = usual if usual is not None and effective_size(shares) < 2 * len(mean) + 2 else cov
            usual = cov if usual is None else usual
            moved[own] = _matched(
                moved[own] + (0 if noise is None else noise[own] @ linalg.root(cov).T), mean, cov
            )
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
        order = np.argsort(members[:, 0], kind="stable")
        ranks = np.argsort(order)
        ends, places = weights[order].cumsum()[ranks, None], ranks / size
        return (np.minimum(ends, places + 1 / size) - np.maximum(ends - weights[:, None], places)).clip(min=0)


class Kernel(Transport):
    """The diffusion map of Taghvaei, Mehta and Meyn: K = ∇φ, where −∇·(π∇φ) = π(h − h̄).

    It is a flow, so its steps are short. No flow crosses the gap between two peaks, and there transport takes over.
    """

    least_size = 0.83

    def _move(
        self, members: np.ndarray, weights: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if sources.any():
            return super()._move(members, weights, sources)
        distances, size = _squared_distances(members), len(members)
        width = 2 * distances.mean() / np.log(size) / 4 + 1e-12  # ε
        kernel = np.exp(-distances / (4 * width))
        kernel /= np.sqrt(kernel.sum(0) * kernel.sum(1)[:, None])
        markov, stationary = kernel / kernel.sum(1)[:, None], kernel.sum(1) / kernel.sum()
        # The weights stand in for h, to which they are equal to first order, because they are bounded.
        source = width * size * (weights - stationary @ weights)
        potential = np.linalg.solve((1 + 1e-3) * np.eye(size) - markov, source) + source
        slopes = markov * (potential - (markov @ potential)[:, None]) / (2 * width)
        return members + slopes @ (members - members.mean(0)), sources
