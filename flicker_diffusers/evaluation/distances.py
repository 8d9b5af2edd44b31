"""Distances between two sets of images, from their float64 statistics. None is ever negative."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn import functional

__all__ = ["frechet_distance"]

_DIRECTIONS = 64
_PATCHES_AN_IMAGE = 8
_QUANTILES = 256
_SCALES = (1, 2, 4)
_NEIGHBOURS = 3
_ROWS_AT_ONCE = 512
_PATCH_SIDES = {1: 25, 2: 5, 3: 3}
# Multiples of these spread evenly over the axes.
_STRIDES = np.array([0.7548776662466927, 0.5698402909980532, 0.4142135623730950])


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def frechet_distance(
    mean: np.ndarray, covariance: np.ndarray, other_mean: np.ndarray, other_covariance: np.ndarray
) -> float:
    """The squared 2-Wasserstein distance between two Gaussians.

    tr √(AB) is the sum of the singular values of √A √B, which stays real when a covariance is singular.

    Args:
        mean: (D,), of the first Gaussian.
        covariance: (D, D).
        other_mean: (D,), of the second.
        other_covariance: (D, D).

    Returns:
        The distance, in the features' units squared. It is never negative.
    """
    a, b = (np.atleast_2d(np.asarray(matrix, dtype=np.float64)) for matrix in (covariance, other_covariance))
    shared = np.linalg.svd(_root(a) @ _root(b), compute_uv=False).sum()
    return max(0.0, float(np.square(mean - other_mean).sum() + np.trace(a) + np.trace(b) - 2 * shared))


def spectrum_error(power: np.ndarray, other_power: np.ndarray) -> float:
    """The mean of |ln(P / P')| over the rings from k = 1 up: 0.1 is about 10% off."""
    ratios = np.log((power + 1e-12) / (other_power + 1e-12))
    return float(np.abs(ratios[1:] if len(ratios) > 1 else ratios).mean())


def patch_projections(images: torch.Tensor, start: int) -> np.ndarray:
    """(N · 8, directions): fixed random projections of small patches without their mean, at three scales.

    Where the patches lie depends on the image's number alone, counted from `start`.
    """
    ndim = images.ndim - 2
    rng = np.random.default_rng(0)
    patch = _PATCH_SIDES[ndim]
    pool = getattr(functional, f"avg_pool{ndim}d")
    numbers = np.arange(start * _PATCHES_AN_IMAGE, (start + len(images)) * _PATCHES_AN_IMAGE)
    places = numbers[:, None] * _STRIDES[:ndim] % 1
    owners = torch.from_numpy(numbers // _PATCHES_AN_IMAGE - start)
    parts = []
    for scale in _SCALES:
        if scale > 1 and min(images.shape[2:]) // scale < patch:
            break
        windows = pool(images.cpu().float(), scale)
        for axis in range(2, images.ndim):
            windows = windows.unfold(axis, min(patch, windows.shape[axis]), 1)
        corners = torch.from_numpy((places * windows.shape[2 : images.ndim]).astype(int)).T
        patches = windows[(owners, slice(None), *corners)].flatten(1).numpy()
        directions = rng.standard_normal((patches.shape[1], _DIRECTIONS)).astype(np.float32)
        parts.append((patches - patches.mean(1, keepdims=True)) @ (directions / np.linalg.norm(directions, axis=0)))
    return np.hstack(parts)


def quantiles(projections: np.ndarray) -> np.ndarray:
    ranks = ((np.arange(_QUANTILES) + 0.5) / _QUANTILES * len(projections)).astype(int)
    return np.sort(projections, axis=0)[ranks].astype(np.float64)


def sliced_wasserstein(own_quantiles: np.ndarray, other_quantiles: np.ndarray) -> float:
    """The mean 1-Wasserstein distance over the directions, times 1000."""
    return float(np.abs(own_quantiles - other_quantiles).mean() * 1000)


def _squared_distances(points: np.ndarray, others: np.ndarray) -> Iterator[np.ndarray]:
    """A few rows at a time, which bounds the memory."""
    lengths = np.square(others).sum(1)
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = points[start : start + _ROWS_AT_ONCE]
        yield (np.square(rows).sum(1)[:, None] - 2 * rows @ others.T + lengths).clip(min=0)


def coverage(points: np.ndarray, others: np.ndarray) -> float:
    """The share of `points` within the ball that reaches from some one of `others` to its third neighbour.

    Of samples among real images it is the precision, and the other way round the recall (arXiv 1904.06991).
    """
    rank = min(_NEIGHBOURS, len(others) - 1)
    radii = np.concatenate([np.partition(rows, rank)[:, rank] for rows in _squared_distances(others, others)])
    return float(np.concatenate([(rows <= radii).any(1) for rows in _squared_distances(points, others)]).mean())
