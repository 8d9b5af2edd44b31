"""The frozen pipeline that a LoRA is trained on: loading it, and its encoders."""

from pathlib import Path
from typing import Any

import diffusers
import torch
from safetensors import SafetensorError, safe_open

from ..._io.configs import named_config
from ...hub import DTYPE, load_stock
from ...process import ForwardProcess
from ...scheduler import is_flow, plain_from_config
from ..lora_settings import LoraSettings
from ._pictures import Batch

_PIPELINES = ("StableDiffusionPipeline", "StableDiffusionXLPipeline", "StableDiffusion3Pipeline")
# A part of a key that only the single files of each have.
_KEYS = {
    "joint_blocks.": "StableDiffusion3Pipeline",
    "label_emb.": "StableDiffusionXLPipeline",
    "input_blocks.": "StableDiffusionPipeline",
}


def _single_file_class(file: Path) -> Any:
    try:
        with safe_open(file, "pt") as opened:
            keys = opened.keys()
    except SafetensorError as error:
        raise ValueError(f"{file} is no whole safetensors file ({error}). A single-file base must be one.") from error
    for part, name in _KEYS.items():
        if any(part in key for key in keys):
            return getattr(diffusers, name)
    raise ValueError(f"{file} is no checkpoint of Stable Diffusion 1, 2, XL or 3. For a LoRA, use --pretrained_lora.")


def _load(settings: LoraSettings, dtype: torch.dtype) -> Any:
    name = settings.pretrained_model_name_or_path
    options: dict[str, Any] = {"cache_dir": settings.cache_dir, "token": settings.hub_token}
    if (file := Path(name).expanduser()).is_file():
        options |= {DTYPE: dtype, "config": settings.single_file_config}
        return _single_file_class(file).from_single_file(str(file), **options)
    return load_stock(name, dtype, revision=settings.revision, variant=settings.variant, **options)


class Base:
    """`part` names its denoiser, and `process` is the white one that its scheduler describes."""

    def __init__(self, settings: LoraSettings, dtype: torch.dtype, device: torch.device) -> None:
        pipeline = _load(settings, dtype)
        kind = type(pipeline).__name__
        if kind not in _PIPELINES:
            raise ValueError(f"A LoRA can be trained for {', '.join(_PIPELINES)}, but the model is a {kind}.")
        self.is_xl = "XL" in kind
        self.part = "transformer" if hasattr(pipeline, "transformer") else "unet"
        self.process = self._process(pipeline, settings.prediction_type)
        if name := settings.pretrained_vae_model_name_or_path:
            where = {"cache_dir": settings.cache_dir, "token": settings.hub_token}
            pipeline.vae = diffusers.AutoencoderKL.from_pretrained(name, **where)
        for component in pipeline.components.values():
            if isinstance(component, torch.nn.Module):
                component.requires_grad_(False)
        pipeline.vae.float()  # SDXL's overflows in half precision
        pipeline.set_progress_bar_config(disable=True)
        self.pipeline = pipeline.to(device)
        self.network = getattr(pipeline, self.part)
        self.device = device

    @staticmethod
    def _process(pipeline: Any, prediction_type: str | None) -> ForwardProcess:
        scheduler = pipeline.scheduler
        if prediction_type and is_flow(scheduler.config):
            raise ValueError("This model is a flow, which always predicts the velocity. Leave --prediction_type out.")
        if prediction_type:
            scheduler.register_to_config(prediction_type=prediction_type)
        try:
            config = named_config(scheduler) | {"trained_noise": "white"}
            return plain_from_config(config | {"predict_white_noise": False}).process
        except ValueError as error:
            raise ValueError(f"{str(error).partition('. ')[0]}. No LoRA can be trained for it here.") from error

    @torch.no_grad()
    def encode(self, pixels: torch.Tensor) -> torch.Tensor:
        vae = self.pipeline.vae
        latents = vae.encode(pixels.to(self.device)).latent_dist.sample()
        return (latents - (vae.config.shift_factor or 0)) * vae.config.scaling_factor

    @torch.no_grad()
    def decode(self, latents: torch.Tensor) -> torch.Tensor:
        vae = self.pipeline.vae
        return vae.decode(latents.float() / vae.config.scaling_factor + (vae.config.shift_factor or 0)).sample

    def conditions(self, batch: Batch) -> dict[str, Any]:
        """The network's arguments besides the sample and the timestep."""
        options = {"device": self.device, "num_images_per_prompt": 1, "do_classifier_free_guidance": False}
        others = (None, None) if self.part == "transformer" else ()
        embeddings, _, *pooled = self.pipeline.encode_prompt(list(batch.captions), *others, **options)
        conditions = {"encoder_hidden_states": embeddings}
        if self.part == "transformer":
            conditions["pooled_projections"] = pooled[0]
        if self.is_xl:
            sizes = torch.tensor(batch.pixels.shape[2:]).expand(len(embeddings), -1)
            time_ids = torch.cat([batch.frames, sizes], 1).to(self.device).float()
            conditions["added_cond_kwargs"] = {"text_embeds": pooled[0], "time_ids": time_ids}
        return conditions
