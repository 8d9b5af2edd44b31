"""Samplers by name, such as `ddim` or `dpmsolver++:karras:clip`."""

from dataclasses import dataclass
from typing import Any

import diffusers
import torch

from .._config import check_choice, init_defaults
from .._grids import image_generators
from ..pipeline import FlickerDDPMPipeline
from ..sampling._calibrated import DataMoments, matched_white
from ..sampling._solvers import forward_process, solver_from_config
from ..scheduler import FlickerDDPMScheduler
from ..scheduling import _timesteps

_SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "ddpm": ("DDPMScheduler", {}),
    "ddim": ("DDIMScheduler", {}),
    "dpmsolver++": ("DPMSolverMultistepScheduler", {}),
    "sde-dpmsolver++": ("DPMSolverMultistepScheduler", {"algorithm_type": "sde-dpmsolver++"}),
    "unipc": ("UniPCMultistepScheduler", {}),
    "euler": ("EulerDiscreteScheduler", {}),
    "euler-ancestral": ("EulerAncestralDiscreteScheduler", {}),
    "heun": ("HeunDiscreteScheduler", {}),
}
NAMES = ("default", "calibrated", "swap", *_SOLVERS)
_MODIFIERS: dict[str, dict[str, Any]] = {
    **{spacing: {"timestep_spacing": spacing} for spacing in _timesteps.SPACINGS},
    "quadratic": {},
    "karras": {"use_karras_sigmas": True},
    "small": {"variance_type": "fixed_small"},
    "large": {"variance_type": "fixed_large"},
    "clip": {"clip_sample": True},
    "noclip": {"clip_sample": False, "thresholding": False},
    "matched": {},
}


@dataclass(frozen=True)
class SamplerSpec:
    name: str
    modifiers: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "SamplerSpec":
        name, *modifiers = text.split(":")
        check_choice("sampler", name, NAMES)
        for modifier in modifiers:
            check_choice("sampler modifier", modifier, _MODIFIERS)
        if modifiers and name in ("default", "calibrated"):
            raise ValueError(f"The sampler {name!r} takes no modifiers, but got {text!r}. Use ddpm or another solver.")
        return cls(name, tuple(modifiers))

    def _scheduler(self, source: Any) -> Any:
        if self.name in ("default", "calibrated"):
            return source
        process, changes = forward_process(source), {k: v for m in self.modifiers for k, v in _MODIFIERS[m].items()}
        if self.name == "swap":
            if process._forward_noise is not None:
                raise ValueError("The `swap` sampler is for weights trained on white noise. Use ddpm for this model.")
            cls, options = (
                FlickerDDPMScheduler,
                {"trained_noise": "white", "noise_eta": 0.2, "predict_white_noise": False},
            )
        else:
            name, options = _SOLVERS[self.name]
            cls = getattr(diffusers, name)
        known = init_defaults(cls)
        if changes.get("clip_sample") and "clip_sample" not in known and "thresholding" in known:
            del changes["clip_sample"]
            changes |= {"thresholding": True, "sample_max_value": 1.0}  # which is a plain clip
        if unknown := [key for key, value in changes.items() if value and key not in known]:
            raise ValueError(f"The sampler {self.name!r} has no option {unknown[0]}. Drop that modifier.")
        return solver_from_config(cls, {**process.config, **options, **changes})

    def prepare(self, source: FlickerDDPMPipeline, steps: int) -> tuple[FlickerDDPMPipeline, dict[str, Any]]:
        """A pipeline that shares `source`'s weights, and the options to call it with."""
        config, total = source.config, len(source.scheduler)
        saved = (config.calibrations or {}).get(str(steps)) if self.name in ("default", "calibrated") else None
        if self.name == "calibrated" and saved is None:
            raise ValueError(f"This model has no {steps}-step calibration. Run `flicker-diffusers calibrate` first.")
        calibrations = None if saved is None else {str(steps): saved}
        pipeline = FlickerDDPMPipeline(source.unet, self._scheduler(source.scheduler), config.id2label, calibrations)
        if "quadratic" in self.modifiers:
            return pipeline, {"timesteps": _timesteps.quadratic(total, min(steps, total))}
        return pipeline, {"num_inference_steps": min(steps, total)}


def matched_latents(
    pipeline: FlickerDDPMPipeline, moments: DataMoments, start: int, count: int, seed: int
) -> torch.Tensor:
    """`latents` that start a pipeline from the data's mean and spectrum at the last timestep."""
    process, shape = forward_process(pipeline.scheduler), pipeline._image_shape
    # Another seed than the steps' own, or the first fresh noise would repeat this draw.
    white = torch.stack([torch.randn(shape, generator=g) for g in image_generators(~seed, start, count)])
    return matched_white(process, moments, len(process) - 1, white)
