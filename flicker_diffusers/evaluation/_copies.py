"""Whether samples are copies of training images: their distance to the nearest one, beside that of unseen images."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from ..data import ImageDataset

CHECKED_IMAGES = 1000
_THUMBNAIL_SIDES = {1: 1024, 2: 32, 3: 12}
_COPY_RATIO = 1 / 3


@dataclass(frozen=True)
class Copies:
    """Whether samples copy training images.

    Attributes:
        share: Of samples that are nearer to a training image than a third of `real_distance`.
        real_share: The same for real images, which tells how many such pairs chance gives.
        distance: The median RMS distance from a sample to its nearest training image, on a scale of 0 to 1.
        real_distance: The same from an unseen real image.
    """

    share: float
    real_share: float
    distance: float
    real_distance: float


def thumbnails(images: torch.Tensor) -> torch.Tensor:
    size = [min(side, _THUMBNAIL_SIDES[images.ndim - 2]) for side in images.shape[2:]]
    return functional.interpolate(images.float().cpu(), size, mode="area")


def _two_nearest(queries: torch.Tensor, training: ImageDataset) -> torch.Tensor:
    """(N, 2). A mirror image counts, since training flips."""
    views = [queries.flatten(1), queries.flip(-1).flatten(1)]
    best = torch.full((len(queries), 2), torch.inf)
    for batch in training.batches(description="Nearest training images"):
        candidates = thumbnails(batch).flatten(1)
        distances = torch.minimum(*(torch.cdist(view, candidates) for view in views))
        best = torch.cat([best, distances], dim=1).topk(2, largest=False).values
    return best / (2 * views[0].shape[1] ** 0.5)


def find_copies(samples: np.ndarray, reference: ImageDataset, training: ImageDataset) -> Copies:
    real = torch.cat([thumbnails(batch) for batch in reference.batches(len(samples))])
    own, others = _two_nearest(torch.cat([torch.from_numpy(samples), real]), training).split([len(samples), len(real)])
    # Without held-out images, each training image stands in for one, and its nearest is itself.
    unseen = others[:, 1 if reference.fingerprint == training.fingerprint else 0]
    limit = _COPY_RATIO * unseen.median()
    nearest = own[:, 0]
    return Copies(
        share=float((nearest < limit).float().mean()),
        real_share=float((unseen < limit).float().mean()),
        distance=float(nearest.median()),
        real_distance=float(unseen.median()),
    )
