"""One update of the weights, and the state that a checkpoint has to hold."""

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from accelerate import Accelerator
from diffusers.optimization import get_scheduler
from diffusers.training_utils import EMAModel

from ..scheduler import FlickerDDPMScheduler
from ._batches import Batch
from ._checkpoints import Tensors
from .settings import TrainingSettings


class Learner:
    """The network with its optimizer and moving average."""

    def __init__(
        self,
        settings: TrainingSettings,
        accelerator: Accelerator,
        unet: Any,
        scheduler: FlickerDDPMScheduler,
        total: int,
    ) -> None:
        self.settings, self.accelerator, self.scheduler = settings, accelerator, scheduler
        self.step = self.seen = 0
        self.images_per_step = (
            settings.train_batch_size * settings.gradient_accumulation_steps * accelerator.num_processes
        )
        self._export = copy.deepcopy(unet).eval()  # free of accelerate's wrappers, and on the CPU between uses
        layout = torch.channels_last if settings.channels_last else torch.contiguous_format
        self.unet = unet.to(accelerator.device, memory_format=layout).train()
        self.parameters = dict(unet.named_parameters())
        optimizer = torch.optim.AdamW(
            self.parameters.values(),
            lr=settings.learning_rate,
            betas=(settings.adam_beta1, settings.adam_beta2),
            eps=settings.adam_epsilon,
            weight_decay=settings.adam_weight_decay,
            fused=accelerator.device.type in ("cpu", "cuda"),
        )
        self.warmup = total // 10 if settings.lr_warmup_steps is None else settings.lr_warmup_steps
        # Only the curve is kept. A prepared scheduler would be stepped once for each rank.
        self._curve = get_scheduler(settings.lr_scheduler, optimizer, None, self.warmup, total).lr_lambdas[0]
        self.model, self.optimizer = accelerator.prepare(unet, optimizer)
        self.forward = torch.compile(self.model) if settings.torch_compile else self.model
        self.ema = None
        if settings.use_ema:
            self.ema = EMAModel(
                self.parameters.values(),
                decay=settings.ema_max_decay,
                use_ema_warmup=True,
                inv_gamma=settings.ema_inv_gamma,
                power=settings.ema_power,
                foreach=True,
            )

    def learning_rate(self, step: int) -> float:
        share, floor = self._curve(step), self.settings.lr_warmup_start
        return self.settings.learning_rate * (floor + (1 - floor) * share if step < self.warmup else share)

    def loss(self, batch: Batch) -> torch.Tensor:
        """Only the network runs under autocast, so the whitening and the loss stay in float32."""
        images, labels, seed = batch
        device, scheduler = self.accelerator.device, self.scheduler
        torch.manual_seed(seed)
        images = images.to(device, non_blocking=True)
        white = torch.randn_like(images)
        timesteps = torch.randint(len(scheduler), (len(images),), device=device)
        conditions = None
        if embeddings := self.unet.config.num_class_embeds:
            if not self.settings.label_dropout and (labels < 0).any():
                raise ValueError("Some images have no label, which needs a null class. Use a --label_dropout above 0.")
            dropped = (torch.rand(len(labels)) < self.settings.label_dropout) | (labels < 0)
            conditions = labels.masked_fill(dropped, embeddings - 1).to(device, non_blocking=True)
        output = self.forward(scheduler.add_noise(images, white, timesteps), timesteps, conditions).sample
        losses = scheduler.training_loss(output, images, white, timesteps, reduction="none")
        if self.settings.prediction_type == "sample":  # weighted by the SNR, as in train_unconditional.py
            levels = scheduler.alphas_cumprod[timesteps]
            losses = losses * levels / (1 - levels)
        return losses.mean()

    def update(self, batches: Iterator[Batch]) -> torch.Tensor:
        """Take one optimizer step and return its loss, still on the device."""
        parts = self.settings.gradient_accumulation_steps
        total = torch.zeros((), device=self.accelerator.device)
        for part in range(parts):
            with self.accelerator.no_sync(self.model) if part < parts - 1 else nullcontext():
                loss = self.loss(next(batches)) / parts
                self.accelerator.backward(loss)
            total += loss.detach()
        self.accelerator.clip_grad_norm_(self.parameters.values(), self.settings.max_grad_norm)
        self.optimizer.param_groups[0]["lr"] = self.learning_rate(self.step)
        self.optimizer.step()
        self.optimizer.zero_grad()
        if self.ema is not None:
            self.ema.step(self.parameters.values())
        self.step, self.seen = self.step + 1, self.seen + self.images_per_step
        return total

    def is_finite(self) -> bool:
        return bool(torch.stack([parameter.isfinite().all() for parameter in self.parameters.values()]).all())

    def _averages(self) -> dict[str, torch.Tensor]:
        return {} if self.ema is None else dict(zip(self.parameters, self.ema.shadow_params, strict=True))

    def export(self) -> Any:
        """The network to sample from: the moving average if there is one."""
        self._export.load_state_dict(self.unet.state_dict() | self._averages())
        return self._export

    def state(self) -> tuple[dict[str, Any], Tensors]:
        names, scaler = list(self.parameters), self.accelerator.scaler
        moments = self.optimizer.state_dict()["state"]
        flat = {f"{names[index]}/{key}": value for index, entry in moments.items() for key, value in entry.items()}
        tensors = {"unet": self.unet.state_dict(), "optimizer": flat} | ({"ema": self._averages()} if self.ema else {})
        return {"step": self.step, "images_seen": self.seen, "scaler": scaler and scaler.state_dict()}, tensors

    def restore(self, state: dict[str, Any], tensors: Tensors) -> None:
        self.step, self.seen = state["step"], state["images_seen"]
        self.unet.load_state_dict(tensors["unet"])
        indices = {name: index for index, name in enumerate(self.parameters)}
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for key, value in tensors["optimizer"].items():
            name, kind = key.split("/")
            # The fused optimizer needs each moment in its parameter's memory layout.
            laid_out = torch.empty_like(self.parameters[name]).copy_(value) if value.ndim else value.clone()
            moments.setdefault(indices[name], {})[kind] = laid_out
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        if self.ema is not None:
            self.ema.optimization_step = self.step
            for name, average in self._averages().items():
                average.copy_(tensors["ema"][name])
        if self.accelerator.scaler is not None and state["scaler"]:
            self.accelerator.scaler.load_state_dict(state["scaler"])
