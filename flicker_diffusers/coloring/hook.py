"""`apply_colored_noise`: record on a pipeline's network the noise that it was trained on."""

from collections.abc import Callable
from typing import Any

from diffusers import DiffusionPipeline

from ..integration import Pipeline, denoisers
from ..networks import NoiseRecord, noise_record, unwrapped
from ..noise import ColoredNoiseGenerator
from ..scheduler import is_colored, is_flow
from ._colored_call import check_same_noise
from ._saving import forget_noise, record_noise
from ._watching import encoders, unwatch, watch

__all__ = ["ColoredNoiseHandle", "apply_colored_noise"]


class ColoredNoiseHandle:
    """What `apply_colored_noise` returns. It also works in a `with` block.

    Args:
        undo: Restores the pipeline.
    """

    def __init__(self, undo: Callable[[], None]) -> None:
        self._undo = undo

    def remove(self) -> None:
        """Restore the pipeline. This does nothing once the hook is gone or replaced."""
        self._undo()
        self._undo = lambda: None

    def __enter__(self) -> "ColoredNoiseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


def check_noise(noise: Any) -> None:
    if not isinstance(noise, ColoredNoiseGenerator):
        raise TypeError(
            f"`noise` must be a ColoredNoiseGenerator, but got {noise!r:.60}. Make one, or read a LoRA's with "
            "ColoredNoiseGenerator.from_lora. For white noise with a measured start, give it strength=0."
        )


def _check_pipeline(pipeline: Pipeline, noise: ColoredNoiseGenerator) -> None:
    name = type(pipeline).__name__
    if not isinstance(pipeline, DiffusionPipeline):
        raise TypeError(
            f"apply_colored_noise takes a DiffusionPipeline, but got a {name}. For Modular Diffusers, build the "
            "pipeline from ColoredNoiseBlocks(blocks, noise)."
        )
    networks = denoisers(pipeline)
    if not networks or not hasattr(getattr(pipeline, "scheduler", None), "config"):
        raise ValueError(f"apply_colored_noise needs a scheduler and a unet or a transformer, which {name} lacks.")
    if type(networks[0]).__name__ in ("UNet1DModel", "StableAudioDiTModel") and noise.config.ndim != 1:
        raise ValueError(f"The latents of {name} have one axis, but this noise is over {noise.config.ndim}.")
    check_same_noise(pipeline.scheduler, noise)


def _apply_to_ours(pipeline: Pipeline, noise: ColoredNoiseGenerator) -> ColoredNoiseHandle:
    """Our pipeline takes the noise and the start from its scheduler's config."""
    config = pipeline.scheduler.config
    if noise.config.strength + noise.config.offset > 0 and not is_colored(config):
        raise ValueError(
            f"{type(pipeline).__name__} takes the noise from its scheduler's config, which says white. Give the "
            'scheduler trained_noise="colored" and the noise_ options, or use DDPMPipeline.'
        )
    if noise.start is None or is_flow(config):
        return ColoredNoiseHandle(lambda: None)

    def set_start(start_moments: str | None, measured_start: bool) -> None:
        scheduler = pipeline.scheduler
        changed = {**scheduler.config, "start_moments": start_moments, "measured_start": measured_start}
        pipeline.scheduler = type(scheduler).from_config(changed)

    set_start(noise.config.start_moments, True)
    return ColoredNoiseHandle(lambda: set_start(config.get("start_moments"), config.get("measured_start", True)))


def apply_colored_noise(pipeline: DiffusionPipeline, noise: ColoredNoiseGenerator) -> ColoredNoiseHandle:
    """Make a stock pipeline right for weights that were trained on `noise`, with any scheduler, set before or after.

    The start, a stochastic solver's fresh noise, and the noising in image-to-image and inpainting all become L ε.
    `latents` stay standard white noise. The noise is recorded on the network, so it is saved with it, and holds in
    every pipeline that shares it. A second call replaces the first.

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
    if hasattr(pipeline, "as_model"):
        return _apply_to_ours(pipeline, noise)
    config = pipeline.scheduler.config
    networks = [unwrapped(network) for network in denoisers(pipeline)]
    earlier = noise_record(networks[0])
    white_output = (is_colored(config) and config.predict_white_noise) or bool(earlier and earlier.white_output)
    record = NoiseRecord(noise, white_output)
    for network in networks:
        record_noise(network, record)
    watch(pipeline)

    def undo() -> None:
        if noise_record(networks[0]) is not record:
            return
        unwatch(pipeline, pipeline.scheduler, *encoders(pipeline), *denoisers(pipeline), *networks)
        for network in networks:
            forget_noise(network)
        pipeline.register_modules(**pipeline.components)  # a save has put our loader into the index

    return ColoredNoiseHandle(undo)
