"""`FlickerDDPMPipeline`: the sampling loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Optional

import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput, SchedulerMixin, UNet2DModel
from typing_extensions import Self

from ._bundled import DEFAULT_NAME, bundled_folder
from ._files import StrPath
from ._units import Units
from ._validation import check_choice, check_count
from .editing import _inversion
from .editing._inputs import Edit, unit_tensor
from .editing._setup import prepare_edit, refuse_student
from .hub import _layout, _loading, _pushing
from .noise.generator import Generators
from .process import ForwardProcess
from .sampling._base import Network
from .sampling._batch import Placement, batch_of, postprocess
from .sampling._choice import OwnScheduler, Request, choose_sampler, own_scheduler
from .sampling._loop import CALLBACK_TENSORS, Callback, Observer, denoise
from .sampling._network import GuidedNetwork, Labels, classes_of
from .scheduler._swap import TrainedOn

__all__ = ["FlickerDDPMPipeline"]


class FlickerDDPMPipeline(DiffusionPipeline):
    """Image generation with colored noise (arXiv 2606.03393).

    Args:
        unet: The denoiser. With `num_class_embeds`, its last embedding is the null class.
        scheduler: A `FlickerDDPMScheduler` or `FlickerFlowMatchScheduler`, or a stock solver made from one's config.
        id2label: Class names by index.
        calibrations: Few-step samplers by step count, as `flicker_diffusers.calibration.calibrate` fits them.
        training_info: Facts about the training run, for the model card.
        distillation: How a student is sampled, as `flicker_diffusers.training.distill` records it.
        data_info: The `value_range` that −1 and 1 stand for, and a sound's `sample_rate`.
    """

    __module__ = "flicker_diffusers"
    model_cpu_offload_seq = "unet"
    _callback_tensor_inputs: ClassVar[list[str]] = list(CALLBACK_TENSORS)

    def __init__(
        self,
        unet: UNet2DModel,
        scheduler: SchedulerMixin,
        id2label: Optional[dict] = None,  # noqa: UP045 (older loaders cannot read the other spelling)
        calibrations: Optional[dict] = None,  # noqa: UP045
        training_info: Optional[dict] = None,  # noqa: UP045
        distillation: Optional[dict] = None,  # noqa: UP045
        data_info: Optional[dict] = None,  # noqa: UP045
    ) -> None:
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler)
        names = None if id2label is None else {str(index): name for index, name in id2label.items()}
        self.register_to_config(
            id2label=names,
            calibrations=calibrations,
            training_info=training_info,
            distillation=distillation,
            data_info=data_info,
        )
        self._trained_on: TrainedOn | None = TrainedOn.of(scheduler.config)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "unet" and "unet" in self.__dict__:
            original, new = (getattr(unet, "_orig_mod", unet) for unet in (self.unet, value))
            if new is not original:  # other weights, not just a compiled wrapper
                self._trained_on = None
                self.register_to_config(**dict.fromkeys(_loading.OF_THE_WEIGHTS))
        super().__setattr__(name, value)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: StrPath, **kwargs: Any) -> Self:
        """Load from a folder, a checkpoint or the Hub, running no code from it. A stock model loads as a swap."""
        parts, trained_on = _loading.load(pretrained_model_name_or_path, kwargs, FlickerDDPMPipeline)
        pipeline = cls(**parts)
        pipeline._trained_on = trained_on or pipeline._trained_on
        pipeline.register_to_config(_name_or_path=str(pretrained_model_name_or_path))
        return pipeline

    @classmethod
    def from_bundled(cls, name: str = DEFAULT_NAME, **kwargs: Any) -> Self:
        """A small class-conditional model that ships with the package: `cifar10`, or its student `cifar10-fast`."""
        return cls.from_pretrained(bundled_folder(name), **kwargs)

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
        self.check_scheduler()
        if kwargs and not push_to_hub:
            raise TypeError(f"save_pretrained got {', '.join(kwargs)}, which only apply with push_to_hub=True.")
        with _layout.staged(Path(save_directory), safe_serialization, variant) as folder:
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
        return _pushing.push(
            self, repo_id, commit_message, private, token, create_pr, safe_serialization, variant, subfolder
        )

    @property
    def class_names(self) -> tuple[str, ...]:
        """The names that `class_labels` takes, by index. Empty for an unconditional model."""
        return classes_of(self).names

    @property
    def process(self) -> ForwardProcess:
        """The forward process that the weights were trained on."""
        self.check_scheduler()
        return own_scheduler(self.scheduler).process

    @property
    def execution_device(self) -> torch.device:
        """Where the network runs, also when its weights are offloaded."""
        return self._execution_device

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The channels and the size of the samples that the network was made for."""
        size = self.unet.config.sample_size
        if size is None:
            raise ValueError("The UNet's config has no sample_size. Set one, or pass `latents` of the size you want.")
        sides = (size,) * self.unet.config.get("ndim", 2) if isinstance(size, int) else size
        return self.unet.config.in_channels, *sides

    def check_scheduler(self) -> None:
        """Raise if the scheduler describes another kind of process than the weights were trained on."""
        if self._trained_on is not None:
            self._trained_on.check(self.scheduler)

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int = 1,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        class_labels: Labels = None,
        guidance_scale: float = 1.0,
        latents: torch.Tensor | None = None,
        output_type: str | None = None,
        callback_on_step_end: Callback | None = None,
        return_dict: bool = True,
        *,
        eta: float = 0.0,
        timesteps: Sequence[float] | None = None,
        use_calibration: bool = True,
        callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
        show_progress: bool = True,
        image: Any = None,
        strength: float | None = None,
        mask_image: Any = None,
        inpainting_gradients: int = 2,
    ) -> ImagePipelineOutput | tuple[Any]:
        """Generate images, or edit them.

        Args:
            batch_size: Left at 1, it follows the length of `class_labels`, `latents` or `image`.
            num_inference_steps: By default every timestep of a DDPM, 50 for a flow, and a student's own number.
            generator: One generator, or one an image.
            class_labels: Indices or names: one for all images, or one each. None is the null class.
            guidance_scale: Classifier-free guidance. 1 is off; the paper's w is `guidance_scale` − 1.
            latents: Standard white noise to start from, (N, C, H, W). It is colored here.
            output_type: "pil"; "np" or "pt" in [0, 1]; "data" for an array (N, C, ...) in the data's units; or
                "latent" for the unclamped tensor. By default "pil" for pictures, and else "data".
            callback_on_step_end: Called as (pipeline, index, timestep, {"latents": x}). It may return
                that dictionary with another x.
            eta: DDIM's share of fresh noise, for `DDIMScheduler` only.
            timesteps: A descending grid of your own, in place of `num_inference_steps`.
            use_calibration: Use the calibration saved for this number of steps, if there is one. A stock
                solver takes only its start, from a calibration for any number.
            callback_on_step_end_tensor_inputs: What the callback gets, of "latents", "noise_pred" (the guided
                output) and "pred_original_sample".
            show_progress: False hides the progress bar for this call.
            image: Start from this: PIL images, or arrays or tensors in [0, 1], at the model's size.
            strength: The share of the steps that run, from a noised `image`. By default 0.8, or 1 with a mask.
            mask_image: Repaint where this is 1, and keep `image` elsewhere.
            inpainting_gradients: Backward passes a step that fit the filling to what is around it.
        """
        check_choice("output_type", output_type or "pil", ("pil", "np", "pt", "data", "latent"))
        check_count("inpainting_gradients", inpainting_gradients, least=0)
        edit = None
        if image is not None or mask_image is not None or strength is not None:
            refuse_student(self)
            edit = Edit.of(image, mask_image, strength, self.sample_shape)
        place = Placement(self.execution_device, self.unet.dtype)
        white, labels = batch_of(self, batch_size, class_labels, latents, generator, len(edit) if edit else 1, place)
        request = Request(num_inference_steps, timesteps, eta, use_calibration, guidance_scale)
        observer = Observer.of(self, callback_on_step_end, callback_on_step_end_tensor_inputs)
        network: Network
        if edit is None:
            sampler = choose_sampler(self, white.shape[1:], request)
            network, state = self._network(labels, guidance_scale, place), sampler.start(white)
        else:
            edit, network = edit.for_batch(white), self._network(labels, guidance_scale, place)
            sampler, network, state = prepare_edit(self, edit, request, network, white, inpainting_gradients)
        if isinstance(self.scheduler, OwnScheduler):  # for callers to read; no sampler depends on it
            self.scheduler.show_grid(sampler.grid)

        sample = denoise(sampler, network, state, generator, observer, self.progress_bar if show_progress else iter)
        self.maybe_free_model_hooks()
        unit = (sample / 2 + 0.5).clamp(0, 1)
        if edit is not None and edit.mask is not None:
            sample, unit = sample.where(edit.mask, edit.clean), unit.where(edit.mask, edit.image)
        images = postprocess(sample, unit, output_type, Units.of(self))
        return ImagePipelineOutput(images=images) if return_dict else (images,)

    @torch.no_grad()
    def invert(
        self,
        image: Any,
        num_inference_steps: int | None = None,
        *,
        class_labels: Labels = None,
        guidance_scale: float = 1.0,
        timesteps: Sequence[float] | None = None,
        use_calibration: bool = True,
        calls_per_step: int = 3,
        generator: Generators = None,
        callback_on_step_end: Callback | None = None,
        callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
        show_progress: bool = True,
    ) -> torch.Tensor:
        """White `latents` from which a deterministic sampler, called with the same options, makes `image` again.

        Each step is solved with `calls_per_step` network calls. Nothing is random, so `generator` is unused.
        """
        check_count("calls_per_step", calls_per_step)
        refuse_student(self)
        clean = 2 * unit_tensor("image", image, self.sample_shape) - 1
        place = Placement(self.execution_device, self.unet.dtype)
        clean, labels = batch_of(self, 1, class_labels, clean, None, 1, place)
        request = Request(num_inference_steps, timesteps, 0.0, use_calibration, guidance_scale)
        sampler = _inversion.deterministic_sampler(self, request)
        network = self._network(labels, guidance_scale, place)
        observer = Observer.of(self, callback_on_step_end, callback_on_step_end_tensor_inputs)
        progress = self.progress_bar if show_progress else iter
        latents = _inversion.invert(sampler, network, clean, calls_per_step, observer, progress)
        self.maybe_free_model_hooks()
        return latents

    def _network(self, labels: list[int] | None, guidance_scale: float, place: Placement) -> GuidedNetwork:
        return GuidedNetwork(self.unet, classes_of(self), labels, guidance_scale, *place)
