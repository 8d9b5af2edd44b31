"""`FlickerDDPMPipeline`: the sampling loop."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput, SchedulerMixin, UNet2DModel

from ._config import check_choice, check_count
from ._files import StrPath
from .hub import _layout, _loading, _pushing
from .noise.generator import Generators, white_noise, working_dtype
from .sampling._calibrated import CalibratedSampler, Plan, fingerprint
from .sampling._network import Classes, GuidedNetwork, Labels
from .sampling._samplers import Sampler
from .sampling._solvers import SolverSampler, sampler_for
from .scheduler import FlickerDDPMScheduler
from .scheduling._checks import check_images
from .scheduling._swap import is_colored

__all__ = ["FlickerDDPMPipeline"]

logger = logging.getLogger(__name__)

Callback = Callable[
    ["FlickerDDPMPipeline", int, torch.Tensor, dict[str, torch.Tensor]], dict[str, torch.Tensor] | None
]


class FlickerDDPMPipeline(DiffusionPipeline):
    """Image generation with colored noise (arXiv 2606.03393).

    Args:
        unet: The denoiser. With `num_class_embeds`, its last embedding is the null class.
        scheduler: A `FlickerDDPMScheduler`, or a stock solver made from one's config.
        id2label: Class names by index.
        calibrations: Few-step samplers by step count, as `flicker_diffusers.calibration.calibrate` fits them.
        training_info: Facts about the training run, for the model card.
    """

    __module__ = "flicker_diffusers"
    model_cpu_offload_seq = "unet"

    def __init__(
        self,
        unet: UNet2DModel,
        scheduler: SchedulerMixin,
        id2label: dict | None = None,
        calibrations: dict | None = None,
        training_info: dict | None = None,
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler)
        names = None if id2label is None else {str(index): name for index, name in id2label.items()}
        self.register_to_config(id2label=names, calibrations=calibrations, training_info=training_info)
        self._colored_weights = is_colored(scheduler.config)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "unet" and "unet" in self.__dict__:
            original, new = (getattr(unet, "_orig_mod", unet) for unet in (self.unet, value))
            if new is not original:  # other weights, not just a compiled wrapper
                self._colored_weights = False
                self.register_to_config(calibrations=None, training_info=None)
        super().__setattr__(name, value)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: StrPath, **kwargs: Any) -> Self:
        """Load from a folder or the Hub, running no code from it. A stock DDPM model loads as a swap."""
        parts, colored = _loading.load(pretrained_model_name_or_path, kwargs)
        pipeline = cls(**parts)
        pipeline._colored_weights |= colored
        pipeline.register_to_config(_name_or_path=str(pretrained_model_name_or_path))
        return pipeline

    @classmethod
    def from_bundled(cls, **kwargs: Any) -> Self:
        """The small class-conditional CIFAR-10 model that ships with the package."""
        return cls.from_pretrained(Path(__file__).parent / "bundled" / "cifar10", **kwargs)

    def save_pretrained(
        self,
        save_directory: StrPath,
        safe_serialization: bool = True,
        variant: str | None = None,
        max_shard_size: int | str | None = None,
        push_to_hub: bool = False,
        **kwargs: Any,
    ) -> None:
        """Save safetensors and configs, each file atomically. `kwargs` go to `push_to_hub`, with `repo_id`."""
        self._check_scheduler()
        if kwargs and not push_to_hub:
            raise TypeError(f"save_pretrained got {', '.join(kwargs)}, which only apply with push_to_hub=True.")
        with _layout.staged(Path(save_directory), safe_serialization) as folder:
            super().save_pretrained(folder, variant=variant, max_shard_size=max_shard_size)
        if push_to_hub:
            self.push_to_hub(kwargs.pop("repo_id", Path(save_directory).name), variant=variant, **kwargs)

    def push_to_hub(
        self,
        repo_id: str,
        commit_message: str | None = None,
        private: bool | None = None,
        token: str | None = None,
        create_pr: bool = False,
        safe_serialization: bool = True,
        variant: str | None = None,
        subfolder: str | None = None,
    ) -> str:
        """Upload the pipeline with a model card and a sample grid, in one commit. Returns its URL."""
        with _pushing.upload_folder(self, safe_serialization, variant) as folder:
            return _pushing.push(self, folder, repo_id, commit_message, private, token, create_pr, subfolder)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The names that `class_labels` takes, by index. Empty for an unconditional model."""
        return self._classes.names

    @property
    def _classes(self) -> Classes:
        return Classes.of(self.unet, self.config.id2label)

    @property
    def _image_shape(self) -> tuple[int, int, int]:
        size = self.unet.config.sample_size
        if size is None:
            raise ValueError("The UNet's config has no sample_size. Set one, or pass `latents` of the size you want.")
        height, width = (size, size) if isinstance(size, int) else size
        return self.unet.config.in_channels, height, width

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int = 1,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        class_labels: Labels = None,
        guidance_scale: float = 1.0,
        latents: torch.Tensor | None = None,
        output_type: str = "pil",
        callback_on_step_end: Callback | None = None,
        return_dict: bool = True,
        *,
        eta: float = 0.0,
        timesteps: Sequence[int] | None = None,
        use_calibration: bool = True,
    ) -> ImagePipelineOutput | tuple[Any]:
        """Generate images.

        Args:
            batch_size: Left at 1, it follows the length of `class_labels` or `latents`.
            num_inference_steps: By default the number that the model was trained with.
            generator: One generator, or one an image.
            class_labels: Indices or names: one for all images, or one each. None is the null class.
            guidance_scale: Classifier-free guidance. 1 is off; the paper's w is `guidance_scale` − 1.
            latents: Standard white noise to start from, (N, C, H, W). It is colored here.
            output_type: "pil"; "np" or "pt" in [0, 1]; or "latent" for the unclamped tensor.
            callback_on_step_end: Called as (pipeline, index, timestep, {"latents": x}). It may return
                that dictionary with another x.
            eta: DDIM's share of fresh noise, for `DDIMScheduler` only.
            timesteps: A descending grid of your own, in place of `num_inference_steps`.
            use_calibration: Use the calibration saved for this number of steps, if there is one. A stock
                solver takes only its start, from a calibration for any number.
        """
        check_choice("output_type", output_type, ("pil", "np", "pt", "latent"))
        check_count("batch_size", batch_size)
        device, dtype = self._execution_device, working_dtype(self.unet.dtype)
        labels = None if class_labels is None else self._classes.indices(class_labels)
        if latents is None:
            count = len(labels) if labels and batch_size == 1 else batch_size
            latents = white_noise((count, *self._image_shape), generator, device, dtype)
        self._check_batch(latents, batch_size, labels)
        labels = labels * len(latents) if labels and len(labels) == 1 else labels
        network = GuidedNetwork(self.unet, self._classes, labels, guidance_scale, device)
        sampler = self._sampler(num_inference_steps, timesteps, eta, use_calibration, latents.shape[1:])

        state = sampler.start(latents.to(device, dtype))
        sums = []  # read once, after the loop, so that no step waits for the device
        for index, timestep in enumerate(self.progress_bar(sampler.timesteps.to(device))):
            output = network(sampler.network_input(state, index), timestep)
            state = sampler.advance(output, index, state, generator)
            if callback_on_step_end is not None:
                changed = callback_on_step_end(self, index, timestep, {"latents": sampler.to_pixels(state)})
                state = sampler.from_pixels(changed["latents"]) if changed and "latents" in changed else state
            sums.append(output.sum() + state.sum())
        self.maybe_free_model_hooks()
        _check_finite(torch.stack(sums), sampler.timesteps)

        images = self._postprocess(sampler.to_pixels(state), output_type)
        return ImagePipelineOutput(images=images) if return_dict else (images,)

    def _sampler(
        self, steps: int | None, timesteps: Sequence[int] | None, eta: float, calibrated: bool, shape: Sequence[int]
    ) -> Sampler:
        self._check_scheduler()
        if steps is None and timesteps is None:
            steps = self.scheduler.config.num_train_timesteps
        sampler = sampler_for(self.scheduler, steps, timesteps, eta)
        calibrations = (self.config.calibrations or {}) if calibrated else {}
        if isinstance(sampler, SolverSampler):  # a stock solver takes only the start, which all calibrations share
            saved = next(iter(calibrations.values()), None)
        else:
            saved = calibrations.get(str(steps)) if isinstance(self.scheduler, FlickerDDPMScheduler) else None
        if saved is None:
            return sampler
        plan = Plan.from_config(saved)
        if saved["fingerprint"] != fingerprint(sampler.process, shape):
            logger.warning("The saved calibration was fitted for another size or scheduler config. Not using it.")
        elif isinstance(sampler, SolverSampler):
            sampler.moments = plan.moments
        else:
            return CalibratedSampler(sampler.process, plan)
        return sampler

    def _check_scheduler(self) -> None:
        if self._colored_weights and not is_colored(self.scheduler.config):
            name = type(self.scheduler).__name__
            raise ValueError(
                f"These weights were trained on colored noise, but this {name} describes white noise, which would "
                f"ruin the images. Make it from the model's own scheduler: {name}.from_config(pipe.scheduler.config)."
            )

    def _check_batch(self, latents: torch.Tensor, batch_size: int, labels: list[int] | None) -> None:
        check_images("latents", latents, planar=True)
        channels = self.unet.config.in_channels
        if latents.shape[1] != channels or batch_size not in (1, len(latents)):
            raise ValueError(
                f"`latents` has the shape {tuple(latents.shape)}, but batch_size={batch_size} and this model need "
                f"({batch_size}, {channels}, height, width)."
            )
        if labels is not None and len(labels) not in (1, len(latents)):
            raise ValueError(f"Got {len(labels)} class_labels for {len(latents)} images. Pass one, or one an image.")

    def _postprocess(self, sample: torch.Tensor, output_type: str) -> Any:
        if output_type == "latent":
            return sample
        images = (sample / 2 + 0.5).clamp(0, 1)
        if output_type == "pt":
            return images
        arrays = images.float().permute(0, 2, 3, 1).cpu().numpy()
        return arrays if output_type == "np" else self.numpy_to_pil(arrays)


def _check_finite(sums: torch.Tensor, timesteps: torch.Tensor) -> None:
    finite = sums.isfinite().tolist()
    if not all(finite):
        index = finite.index(False)
        raise FloatingPointError(
            f"The sample became non-finite (NaN or infinity) at step {index + 1} of {len(finite)}, timestep "
            f"{timesteps[index]:g}. Run in float32 or bfloat16, lower guidance_scale, or check the weights."
        )
