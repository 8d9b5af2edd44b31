"""Train a LoRA on mildly colored noise, for Stable Diffusion 1, 2 and XL, or for the flow of Stable Diffusion 3.

    pip install peft
    accelerate launch examples/train_text_to_image_lora.py --pretrained_model_name_or_path MODEL --train_data_dir DIR

DIR holds pictures and a metadata.jsonl or metadata.csv with the columns `file_name` and `text`. The flags are those of
diffusers' script of the same name. Copy this file and change it: all that concerns the noise is marked `Color:`.
"""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import datasets
import numpy as np
import torch
import tyro
from accelerate import Accelerator
from diffusers import DDPMScheduler, DiffusionPipeline
from diffusers.optimization import get_scheduler
from diffusers.training_utils import cast_training_params, compute_snr
from diffusers.utils import make_image_grid
from huggingface_hub import HfApi
from peft import LoraConfig, get_peft_model_state_dict
from PIL import Image, ImageOps
from tqdm.auto import tqdm

from flicker_diffusers import ColoredNoiseGenerator, apply_colored_noise
from flicker_diffusers.data import load_captions

WEIGHTS = "pytorch_lora_weights.safetensors"
PIPELINES = ("StableDiffusionPipeline", "StableDiffusionXLPipeline", "StableDiffusion3Pipeline")
# Color: the variance of the noise's mean, where white noise has 1. `--noise_offset 0.1` gives 42 on 64×64 latents.
VARIANCE_OF_THE_MEAN = 32
MEASURED_BATCHES = 64
CARD = """---
library_name: diffusers
tags: [lora, text-to-image, flicker-diffusers]
---

A LoRA that was trained on colored noise (arXiv 2606.03393). Sample it with that noise:

```python
from flicker_diffusers import ColoredNoiseGenerator, apply_colored_noise

pipe.load_lora_weights({repo!r})
apply_colored_noise(pipe, ColoredNoiseGenerator.from_lora({repo!r}))
```
"""


@dataclass
class Args:
    """Train a LoRA on colored noise."""

    pretrained_model_name_or_path: str
    revision: str | None = None
    variant: str | None = None
    cache_dir: str | None = None

    dataset_name: str | None = None
    dataset_config_name: str | None = None
    train_data_dir: str | None = None
    image_column: str = "image"
    caption_column: str = "text"
    encoding: str | None = None
    """That of a metadata file that is not Unicode."""
    max_train_samples: int | None = None
    resolution: int = 512
    center_crop: bool = False
    random_flip: bool = False
    dataloader_num_workers: int = 0

    noise_strength: float | None = None
    """The kernel's share of the noise. By default a mild one for the size of the latents."""
    noise_eta: float = 0.2
    noise_offset: float = 0.0
    """Train on offset noise in place of the kernel. It is recorded, and sampled with, in the same way."""
    measured_start: bool = True
    """Record the latents' mean and spectrum, for sampling to start from. A flow has no use for them."""

    rank: int = 4
    target_modules: tuple[str, ...] = ("to_q", "to_k", "to_v", "to_out.0", "conv1", "conv2", "conv_out", "proj_out")
    seed: int = 0
    train_batch_size: int = 16
    num_train_epochs: int = 100
    max_train_steps: int | None = None
    gradient_accumulation_steps: int = 1
    gradient_checkpointing: bool = False
    learning_rate: float = 1e-4
    scale_lr: bool = False
    lr_scheduler: str = "constant"
    lr_warmup_steps: int = 500
    snr_gamma: float | None = None
    adam_beta1: float = 0.9
    adam_beta2: float = 0.999
    adam_weight_decay: float = 1e-2
    adam_epsilon: float = 1e-8
    max_grad_norm: float = 1.0
    mixed_precision: Literal["no", "fp16", "bf16"] | None = None
    allow_tf32: bool = False

    output_dir: Path = Path("flicker-lora")
    checkpointing_steps: int = 500
    checkpoints_total_limit: int | None = None
    resume_from_checkpoint: str | None = None
    """A checkpoint's folder, or `latest`."""
    validation_prompt: str | None = None
    num_validation_images: int = 4
    validation_epochs: int = 1
    report_to: str | None = None
    logging_dir: str = "logs"
    push_to_hub: bool = False
    hub_model_id: str | None = None
    hub_token: str | None = None


def captioned_folder(folder: str, args: Args) -> datasets.Dataset:
    try:
        captions = load_captions(folder, args.caption_column, image_column=args.image_column, encoding=args.encoding)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    columns = {args.image_column: [str(path) for path in captions], args.caption_column: list(captions.values())}
    return datasets.Dataset.from_dict(columns).cast_column(args.image_column, datasets.Image())


class Pictures(torch.utils.data.Dataset[tuple[torch.Tensor, str]]):
    """Position in the run → a picture and its caption. So a resumed run goes on where it stopped."""

    def __init__(self, args: Args) -> None:
        if args.dataset_name:
            options = {"data_dir": args.train_data_dir, "cache_dir": args.cache_dir, "token": args.hub_token}
            rows = datasets.load_dataset(args.dataset_name, args.dataset_config_name, split="train", **options)
        elif args.train_data_dir:
            rows = captioned_folder(args.train_data_dir, args)
        else:
            raise SystemExit("Name the pictures with --dataset_name or --train_data_dir.")
        for flag, column in (("--image_column", args.image_column), ("--caption_column", args.caption_column)):
            if column not in rows.column_names:
                raise SystemExit(f"The data has no column {column!r}. Set {flag} to one of {rows.column_names}.")
        self.rows = rows.shuffle(args.seed).take(min(len(rows), args.max_train_samples or len(rows)))
        self.args = args

    def __getitem__(self, position: int) -> tuple[torch.Tensor, str]:
        args = self.args
        epoch, place = divmod(position, len(self.rows))
        row = self.rows[int(np.random.default_rng([args.seed, 0, epoch]).permutation(len(self.rows))[place])]
        rng = np.random.default_rng([args.seed, 1, position])
        centre = (0.5, 0.5) if args.center_crop else (rng.random(), rng.random())
        size = (args.resolution, args.resolution)
        picture = ImageOps.fit(row[args.image_column].convert("RGB"), size, Image.Resampling.LANCZOS, centering=centre)
        if args.random_flip and rng.random() < 0.5:
            picture = ImageOps.mirror(picture)
        caption = row[args.caption_column]
        if isinstance(caption, list):
            caption = caption[rng.integers(len(caption))]
        return torch.from_numpy(np.array(picture)).permute(2, 0, 1) / 127.5 - 1, caption or ""

    def batches(self, first: int, count: int, rank: int = 0, ranks: int = 1) -> Iterator[Any]:
        size = self.args.train_batch_size
        numbers = range(first * ranks + rank, (first + count) * ranks, ranks)
        positions = (range(number * size, (number + 1) * size) for number in numbers)
        workers = self.args.dataloader_num_workers
        return iter(torch.utils.data.DataLoader(self, batch_sampler=positions, num_workers=workers))  # type: ignore[arg-type]


def is_flow(pipe: DiffusionPipeline) -> bool:
    return hasattr(pipe, "transformer")


@torch.no_grad()
def encode(pipe: DiffusionPipeline, pixels: torch.Tensor) -> torch.Tensor:
    latents = pipe.vae.encode(pixels.to(pipe.vae.device, pipe.vae.dtype)).latent_dist.sample().float()
    return (latents - (pipe.vae.config.shift_factor or 0)) * pipe.vae.config.scaling_factor


@torch.no_grad()
def conditions(pipe: DiffusionPipeline, captions: list[str], resolution: int) -> dict[str, Any]:
    """The network's arguments besides the sample and the timestep."""
    options = {"device": pipe.device, "num_images_per_prompt": 1, "do_classifier_free_guidance": False}
    if is_flow(pipe):
        embeddings, _, pooled, _ = pipe.encode_prompt(captions, None, None, **options)
        return {"encoder_hidden_states": embeddings, "pooled_projections": pooled}
    if "XL" in type(pipe).__name__:
        embeddings, _, pooled, _ = pipe.encode_prompt(captions, **options)
        frame = pooled.new_tensor([resolution, resolution, 0, 0, resolution, resolution]).expand(len(pooled), -1)
        return {"encoder_hidden_states": embeddings, "added_cond_kwargs": {"text_embeds": pooled, "time_ids": frame}}
    return {"encoder_hidden_states": pipe.encode_prompt(captions, **options)[0]}


def make_noise(args: Args, pipe: DiffusionPipeline, pictures: Pictures) -> ColoredNoiseGenerator:
    """Color: the training's noise, with the start that sampling should have."""
    if args.noise_offset and args.noise_strength is not None:
        raise SystemExit("--noise_offset and --noise_strength each choose the noise. Pass one.")
    side = args.resolution // pipe.vae_scale_factor
    at_full_strength = float(ColoredNoiseGenerator(args.noise_eta).mode_variances(side, side)[0, 0])
    mild = min(0.2, (VARIANCE_OF_THE_MEAN - 1) / (at_full_strength - 1))
    noise = ColoredNoiseGenerator(
        args.noise_eta, strength=mild if args.noise_strength is None else args.noise_strength
    )
    if args.noise_offset:
        noise = ColoredNoiseGenerator.from_offset(args.noise_offset)
    if is_flow(pipe) or not args.measured_start:
        return noise
    count = min(MEASURED_BATCHES, math.ceil(max(2, len(pictures.rows)) / args.train_batch_size))
    return noise.with_measured_start(encode(pipe, pixels) for pixels, _ in pictures.batches(0, count))


def ddpm_example(
    schedule: DDPMScheduler, latents: torch.Tensor, noise: torch.Tensor, snr_gamma: float | None
) -> tuple[torch.Tensor, ...]:
    """The network's input, its timesteps, its target, and the weight of each image."""
    timesteps = torch.randint(len(schedule), (len(latents),), device=latents.device)
    predicts_velocity = schedule.config.prediction_type == "v_prediction"
    target = schedule.get_velocity(latents, noise, timesteps) if predicts_velocity else noise
    weights = torch.ones_like(timesteps)
    if snr_gamma is not None:
        snr = compute_snr(schedule, timesteps)
        weights = snr.clamp(max=snr_gamma) / (snr + predicts_velocity)
    return schedule.add_noise(latents, noise, timesteps), timesteps, target, weights


def flow_example(config: Any, latents: torch.Tensor, noise: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The same for a flow, at logit-normal levels under the model's own shift."""
    sigmas = torch.sigmoid(torch.randn(len(latents), device=latents.device) + math.log(config.get("shift", 1.0)))
    noisy = torch.lerp(latents, noise, sigmas.view(-1, 1, 1, 1))
    return noisy, sigmas * config.num_train_timesteps, noise - latents, torch.ones_like(sigmas)


class Training:
    def __init__(self, args: Args) -> None:
        self.args = args
        self.accelerator = Accelerator(
            mixed_precision=args.mixed_precision,
            gradient_accumulation_steps=args.gradient_accumulation_steps,
            log_with=args.report_to,
            project_dir=str(args.output_dir / args.logging_dir),
        )
        torch.backends.cuda.matmul.allow_tf32 = args.allow_tf32
        torch.manual_seed(args.seed)
        self.pictures = Pictures(args)
        self.pipe = self._pipeline()
        self.noise = make_noise(args, self.pipe, self.pictures)
        apply_colored_noise(self.pipe, self.noise)  # Color: so the validation pictures are sampled as trained

        self.part = "transformer" if is_flow(self.pipe) else "unet"
        self.network = getattr(self.pipe, self.part)
        self.lora = LoraConfig(r=args.rank, lora_alpha=args.rank, target_modules=list(args.target_modules))
        self.network.add_adapter(self.lora)
        cast_training_params(self.network)
        if args.gradient_checkpointing:
            self.network.enable_gradient_checkpointing()
        self.parameters = {name: p for name, p in self.network.named_parameters() if p.requires_grad}

        images_a_step = args.train_batch_size * args.gradient_accumulation_steps * self.accelerator.num_processes
        self.epoch_steps = math.ceil(len(self.pictures.rows) / images_a_step)
        self.total = args.max_train_steps or args.num_train_epochs * self.epoch_steps
        self.rate = args.learning_rate * (images_a_step if args.scale_lr else 1)
        betas = (args.adam_beta1, args.adam_beta2)
        optimizer = torch.optim.AdamW(
            self.parameters.values(), self.rate, betas, args.adam_epsilon, args.adam_weight_decay
        )
        self.rate_share = get_scheduler(
            args.lr_scheduler, optimizer, None, args.lr_warmup_steps, self.total
        ).lr_lambdas[0]
        self.model, self.optimizer = self.accelerator.prepare(self.network, optimizer)
        self.schedule = None if is_flow(self.pipe) else DDPMScheduler.from_config(self.pipe.scheduler.config)

    def _pipeline(self) -> DiffusionPipeline:
        args = self.args
        dtype = {"fp16": torch.float16, "bf16": torch.bfloat16}.get(self.accelerator.mixed_precision, torch.float32)
        source = {
            "revision": args.revision,
            "variant": args.variant,
            "cache_dir": args.cache_dir,
            "token": args.hub_token,
        }
        pipe = DiffusionPipeline.from_pretrained(args.pretrained_model_name_or_path, torch_dtype=dtype, **source)
        if type(pipe).__name__ not in PIPELINES:
            raise SystemExit(f"This script trains {', '.join(PIPELINES)}, but the model is a {type(pipe).__name__}.")
        for component in pipe.components.values():
            if isinstance(component, torch.nn.Module):
                component.requires_grad_(False)
        if "XL" in type(pipe).__name__:  # its autoencoder overflows in half precision
            pipe.vae.float()
        pipe.set_progress_bar_config(disable=True)
        return pipe.to(self.accelerator.device)

    def loss(self, pixels: torch.Tensor, captions: list[str]) -> torch.Tensor:
        latents = encode(self.pipe, pixels)
        noise = self.noise.colorize(torch.randn_like(latents))  # Color: the one line that a training needs
        if self.schedule is None:
            noisy, timesteps, target, weights = flow_example(self.pipe.scheduler.config, latents, noise)
        else:
            noisy, timesteps, target, weights = ddpm_example(self.schedule, latents, noise, self.args.snr_gamma)
        output = self.model(noisy, timestep=timesteps, **conditions(self.pipe, captions, self.args.resolution)).sample
        return (weights * (output.float() - target).square().flatten(1).mean(1)).mean()

    def save_lora(self, folder: Path) -> None:
        """The file appears only once it is whole, with its noise."""
        partial = folder / f".partial-{WEIGHTS}"
        layers = {
            f"{self.part}_lora_layers": get_peft_model_state_dict(self.network),
            f"{self.part}_lora_adapter_metadata": self.lora.to_dict(),
        }
        self.pipe.save_lora_weights(folder, weight_name=partial.name, **layers)
        self.noise.save_to_lora(partial)  # Color: the noise travels with the weights
        partial.replace(folder / WEIGHTS)

    def checkpoints(self) -> list[Path]:
        states = self.args.output_dir.glob("checkpoint-*/training_state.pt")
        own = [state.parent for state in states if state.parent.name.removeprefix("checkpoint-").isdecimal()]
        return sorted(own, key=lambda folder: int(folder.name.removeprefix("checkpoint-")))

    def save_checkpoint(self, step: int) -> None:
        folder = self.args.output_dir / f"checkpoint-{step}"
        self.save_lora(folder)
        state = {"step": step, "parameters": self.parameters, "optimizer": self.optimizer.state_dict()}
        torch.save(state, folder / ".partial-state.pt")
        (folder / ".partial-state.pt").replace(folder / "training_state.pt")
        for old in self.checkpoints()[: -(self.args.checkpoints_total_limit or 0)]:
            shutil.rmtree(old)

    def resume(self) -> int:
        """The number of steps that are done."""
        wanted = self.args.resume_from_checkpoint
        if not wanted and (self.checkpoints() or (self.args.output_dir / WEIGHTS).exists()):
            raise SystemExit(
                f"{self.args.output_dir} holds a run. Pass --resume_from_checkpoint latest, or another --output_dir."
            )
        if not wanted or (wanted == "latest" and not self.checkpoints()):
            return 0
        folder = self.checkpoints()[-1] if wanted == "latest" else Path(wanted)
        if not folder.is_dir():
            folder = self.args.output_dir / folder
        saved = ColoredNoiseGenerator.from_lora(folder).config
        if any(saved[key] != self.noise.config[key] for key in ("eta", "strength", "offset")):
            raise SystemExit(f"{folder} was trained on another noise. Resume with its --noise flags and --resolution.")
        state = torch.load(folder / "training_state.pt", "cpu", weights_only=True)
        self.network.load_state_dict(state["parameters"], strict=False)
        self.optimizer.load_state_dict(state["optimizer"])
        return state["step"]

    def validate(self, step: int) -> None:
        args = self.args
        generator = torch.Generator().manual_seed(args.seed)
        size = {"height": args.resolution, "width": args.resolution}
        self.network.eval()
        with self.accelerator.autocast():
            images = [
                self.pipe(args.validation_prompt, num_inference_steps=30, generator=generator, **size).images[0]
                for _ in range(args.num_validation_images)
            ]
        folder = args.output_dir / "validation"
        folder.mkdir(parents=True, exist_ok=True)
        make_image_grid(images, 1, len(images)).save(folder / f"{step:06d}.png")

    def update(self, step: int, batches: Iterator[Any]) -> float:
        self.network.train()
        torch.manual_seed(
            int(np.random.default_rng([self.args.seed, step, self.accelerator.process_index]).integers(2**31))
        )
        for group in self.optimizer.param_groups:
            group["lr"] = self.rate * self.rate_share(step)
        for _ in range(self.args.gradient_accumulation_steps):
            pixels, captions = next(batches)
            with self.accelerator.accumulate(self.model):
                loss = self.loss(pixels, list(captions))
                self.accelerator.backward(loss)
                if self.accelerator.sync_gradients:
                    self.accelerator.clip_grad_norm_(self.parameters.values(), self.args.max_grad_norm or math.inf)
                self.optimizer.step()
                self.optimizer.zero_grad()
        if not loss.isfinite():
            raise SystemExit(f"The loss is {loss.item()} at step {step + 1}. Lower --learning_rate, or use bf16.")
        return loss.item()

    def push(self, api: HfApi, repo: str) -> None:
        card = self.args.output_dir / "README.md"
        if not card.exists() and not api.file_exists(repo, card.name):
            card.write_text(CARD.format(repo=repo), "utf-8")
        api.upload_folder(repo_id=repo, folder_path=self.args.output_dir, allow_patterns=[WEIGHTS, card.name])

    def run(self) -> None:
        args = self.args
        accelerator = self.accelerator
        is_main = accelerator.is_main_process
        done = self.resume()
        api = HfApi(token=args.hub_token)
        repo = None
        if args.push_to_hub and is_main:  # before the work, so that a bad token costs nothing
            repo = api.create_repo(args.hub_model_id or args.output_dir.resolve().name, exist_ok=True).repo_id

        accelerator.init_trackers("flicker-lora")
        each = args.gradient_accumulation_steps
        ranks = (accelerator.process_index, accelerator.num_processes)
        batches = self.pictures.batches(done * each, (self.total - done) * each, *ranks)
        for step in tqdm(range(done + 1, self.total + 1), initial=done, total=self.total, disable=not is_main):
            accelerator.log({"train_loss": self.update(step - 1, batches)}, step)
            is_last = step == self.total
            if is_main and (step % args.checkpointing_steps == 0 or is_last):
                self.save_checkpoint(step)
            if (
                is_main
                and args.validation_prompt
                and (step % (args.validation_epochs * self.epoch_steps) == 0 or is_last)
            ):
                self.validate(step)

        if is_main:
            self.save_lora(args.output_dir)
        if repo is not None:
            self.push(api, repo)
        accelerator.end_training()


if __name__ == "__main__":
    Training(tyro.cli(Args, use_underscores=True)).run()
