"""`apply_colored_noise`: a removable hook on one stock pipeline."""

import functools
from typing import Any

from diffusers import DiffusionPipeline

from ..noise import ColoredNoiseGenerator
from ..scheduler import is_colored
from ._colored_call import ColoredCall, check_same_noise
from ._habits import denoisers

__all__ = ["ColoredNoiseHandle", "apply_colored_noise"]


class ColoredNoiseHandle:
    """What `apply_colored_noise` returns. It also works in a `with` block.

    Args:
        pipeline: The hooked pipeline.
        hooked: The class that it has while it is hooked.
    """

    def __init__(self, pipeline: DiffusionPipeline, hooked: type | None) -> None:
        self._pipeline = pipeline
        self._hooked = hooked

    def remove(self) -> None:
        """Restore the pipeline. This does nothing once the hook is gone or replaced."""
        if self._hooked is not None and type(self._pipeline) is self._hooked:
            self._pipeline.__class__ = self._hooked.__bases__[0]

    def __enter__(self) -> "ColoredNoiseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


def _hooked_class(stock: Any, noise: ColoredNoiseGenerator) -> type:
    """Python looks `__call__` up on the class, so the one object gets a subclass of the same name."""

    @functools.wraps(stock.__call__)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        with ColoredCall(self, noise).active():
            return stock.__call__(self, *args, **kwargs)

    members = {"__call__": call, "__module__": stock.__module__, "colored_noise": noise, "colors_its_start": True}
    return type(stock.__name__, (stock,), members)


def check_noise(noise: Any) -> None:
    if not isinstance(noise, ColoredNoiseGenerator):
        raise TypeError(
            f"`noise` must be a ColoredNoiseGenerator, but got {noise!r:.60}. Make one, or read a LoRA's with "
            "ColoredNoiseGenerator.from_lora. For white noise with a measured start, give it strength=0."
        )


def _check_pipeline(pipeline: Any, noise: ColoredNoiseGenerator) -> None:
    name = type(pipeline).__name__
    if not isinstance(pipeline, DiffusionPipeline):
        raise TypeError(
            f"apply_colored_noise takes a DiffusionPipeline, but got a {name}. For Modular Diffusers, build the "
            "pipeline from ColoredNoiseBlocks(blocks, noise)."
        )
    networks = denoisers(pipeline)
    if not networks or not hasattr(getattr(pipeline, "scheduler", None), "config"):
        raise ValueError(f"apply_colored_noise needs a scheduler and a unet or a transformer, which {name} lacks.")
    has_other_tokens = hasattr(pipeline, "transformer_spatial_patch_size") or name.startswith("Flux2")
    is_signal = type(networks[0]).__name__ in ("UNet1DModel", "StableAudioDiTModel")
    if has_other_tokens or (is_signal and noise.config.ndim != 1):
        raise ValueError(
            f"apply_colored_noise cannot lay out the latents of {name} for noise over {noise.config.ndim} axes. It "
            "takes (batch, channels, *grid), and the 2×2 patches of Flux."
        )
    check_same_noise(pipeline.scheduler, noise)


def apply_colored_noise(pipeline: DiffusionPipeline, noise: ColoredNoiseGenerator) -> ColoredNoiseHandle:
    """Make a stock pipeline right for weights that were trained on `noise`, with any scheduler, set before or after.

    The start, a stochastic solver's fresh noise, and the noising in image-to-image and inpainting all become L ε.
    `latents` stay standard white noise. The hook is on this one object: it is not saved, and `from_pipe` does not
    pass it on. A second call replaces the first.

    Args:
        pipeline: Its network predicts L ε, or the velocity that goes with it.
        noise: The training's noise. If it holds a measured start, sampling begins from that.

    Returns:
        A handle whose `remove()` restores the pipeline.

    Raises:
        TypeError: An argument is of another kind.
        ValueError: The pipeline's latents cannot be laid out, or its scheduler's config describes another noise.
    """
    check_noise(noise)
    _check_pipeline(pipeline, noise)
    stock: Any = type(pipeline)
    if "colored_noise" in vars(stock):
        stock = stock.__bases__[0]
    if getattr(stock, "colors_its_start", False):
        if not is_colored(pipeline.scheduler.config):
            raise ValueError(
                f"{stock.__name__} takes the noise from its scheduler's config, which says white. Give the scheduler "
                'trained_noise="colored" and the noise_ options, or use DDPMPipeline.'
            )
        return ColoredNoiseHandle(pipeline, None)
    pipeline.__class__ = _hooked_class(stock, noise)
    return ColoredNoiseHandle(pipeline, type(pipeline))
