"""Images a second of the `small` preset beside a plain accelerate loop, and what each speed option pays.

python examples/benchmarks/training_speed.py DATASET [--compile]
"""

import copy
import dataclasses
import io
import sys
from collections.abc import Callable, Iterator
from typing import Any

import datasets
import numpy as np
import torch
from accelerate import Accelerator
from diffusers import DDPMScheduler
from diffusers.training_utils import EMAModel
from PIL import Image
from timing import medians, report

from flicker_diffusers.training import TrainingSettings, _batches, _runtime
from flicker_diffusers.training._denoising import Denoising
from flicker_diffusers.training._learner import Learner

settings = TrainingSettings.from_preset("small", dataset_name=sys.argv[1])
first = Denoising(settings)
unet, dataset = copy.deepcopy(first.networks["unet"]), first.dataset
accelerator = Accelerator(mixed_precision="no")


def stream() -> Iterator[_batches.Batch]:
    return _batches.stream(_batches.Batches(dataset, settings), 0, 10**6, 0, 1, 0)


def ours(bf16: bool, **options: Any) -> Callable[[], object]:
    own = dataclasses.replace(settings, max_train_steps=1000, mixed_precision="bf16" if bf16 else "no", **options)
    learner, batches = Learner(own, accelerator, Denoising(own)), stream()
    return lambda: learner.update(batches).item()


def plain() -> Callable[[], object]:
    """White noise, float32, the stock optimizer and moving average, and one JPEG decoded per image."""
    table = datasets.load_dataset(settings.source, split="train").cast_column("img", datasets.Image(decode=False))

    def decode(rows: list[dict[str, Any]]) -> tuple[torch.Tensor, torch.Tensor]:
        arrays = [np.array(Image.open(io.BytesIO(row["img"]["bytes"])).convert("RGB")) for row in rows]
        images = torch.stack([torch.from_numpy(array).permute(2, 0, 1) / 127.5 - 1 for array in arrays])
        return images.contiguous(), torch.tensor([row["label"] for row in rows])

    network, scheduler = copy.deepcopy(unet), DDPMScheduler()
    loader = torch.utils.data.DataLoader(table, settings.train_batch_size, shuffle=True, collate_fn=decode)
    network, optimizer, loader = accelerator.prepare(network, torch.optim.AdamW(network.parameters()), loader)
    average, batches = EMAModel(network.parameters()), iter(loader)

    def update() -> float:
        images, labels = next(batches)
        noise, timesteps = torch.randn_like(images), torch.randint(1000, (len(images),), device=images.device)
        output = network(scheduler.add_noise(images, noise, timesteps), timesteps, labels).sample
        loss = torch.nn.functional.mse_loss(output, noise)
        accelerator.backward(loss)
        accelerator.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        average.step(network.parameters())
        return loss.item()

    return update


native, loading = _runtime.has_native_bf16(accelerator.device), stream()
contenders = {
    "plain loop": plain(),
    "the preset": ours(native),
    "in float32": ours(False),
    "with --optimizer adamw": ours(native, optimizer="adamw"),
    "with --channels_last": ours(native, channels_last=True),
    **(
        {"and --torch_compile": ours(native, channels_last=True, torch_compile=True)}
        if "--compile" in sys.argv
        else {}
    ),
}
times = medians({**contenders, "loading": lambda: next(loading)}, rounds=25)
print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads, native bf16: {native}")
for name in contenders:
    report(f"{name}: images a second over the plain loop", times["plain loop"] / times[name])
report("loading a batch: share of the preset's step", times["loading"] / times["the preset"])
