"""The order of the data, and every random choice, as a function of the position in the run.

Nothing random is carried from one batch to the next. A checkpoint therefore needs one number, the
images seen so far, to restore the data order and the random state of every rank.
"""

import signal
from collections.abc import Generator

import numpy as np
import torch

from ...data import ImageDataset
from ..settings import RunSettings

Batch = tuple[torch.Tensor, torch.Tensor, int]


class Batches(torch.utils.data.Dataset[Batch]):
    """Position → (images, labels, a seed for the noise). Epochs run on into each other, so batches are full."""

    def __init__(self, dataset: ImageDataset, settings: RunSettings) -> None:
        self.dataset = dataset
        self.size = settings.train_batch_size
        self.seed = settings.seed
        self.center_crop = settings.center_crop
        self.flip = settings.random_flip and len(dataset.shape) == 3
        self._epoch = -1
        self._order = np.empty(0, dtype=np.uint32)

    def _index(self, position: int) -> int:
        epoch, place = divmod(position, len(self.dataset))
        if epoch != self._epoch:
            self._epoch = epoch
            self._order = np.arange(len(self.dataset), dtype=np.uint32)
            np.random.default_rng([self.seed, 0, epoch]).shuffle(self._order)
        return int(self._order[place])

    def __getitem__(self, position: int) -> Batch:
        rng = np.random.default_rng([self.seed, 1, position])
        crops, flips = rng.random((2, self.size))
        indices = [self._index(p) for p in range(position, position + self.size)]
        images, labels = self.dataset.read(indices, None if self.center_crop else crops)
        if self.flip:
            images = torch.where(torch.from_numpy(flips < 0.5).view(-1, 1, 1, 1), images.flip(-1), images)
        return images, labels, int(rng.integers(2**63))


def _leave_signals_to_the_trainer(worker: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)


def stream(
    batches: Batches, seen: int, count: int, rank: int, ranks: int, workers: int
) -> Generator[Batch, None, None]:
    """This rank's next `count` batches. The ranks take turns along one shared order."""
    first = seen + rank * batches.size
    stride = ranks * batches.size
    yield from torch.utils.data.DataLoader(
        batches,
        batch_size=None,
        sampler=range(first, first + count * stride, stride),
        num_workers=workers,
        pin_memory=torch.cuda.is_available(),
        worker_init_fn=_leave_signals_to_the_trainer,
    )
