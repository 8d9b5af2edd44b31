"""`FlickerUNet2DModel`: diffusers' `UNet2DModel` at any size, and with a whitened view of its input."""

from typing import Any

import torch
from diffusers import ConfigMixin, ModelMixin, UNet2DModel
from diffusers.configuration_utils import register_to_config
from diffusers.models.unets.unet_2d import UNet2DOutput

from ..noise import ColoredNoiseGenerator, dct, idct
from ._padding import crop, pad_to_multiple

__all__ = ["FlickerUNet2DModel"]


class FlickerUNet2DModel(ModelMixin, ConfigMixin):
    """A `UNet2DModel`, called in the same way, whose sides need not be multiples of anything.

    Args:
        sample_size: The side, or the sides, of the samples that it is made for.
        in_channels: The input's channels.
        out_channels: The output's channels.
        num_class_embeds: The number of classes, with the null class. None is unconditional.
        unet_config: The other options of the `UNet2DModel` inside.
        whitening_eta: Also show the UNet its input with each DCT mode divided by that kernel's deviation. Colored
            noise is faint in the fine modes, and a small network is slow to learn that filter.
        whitening_strength: That kernel's share of the noise.
        whitening_spectrum: The variance of each mode, in place of the kernel.
    """

    # Saved pipelines name a component by its module, so moving this file must not change that name.
    __module__ = "flicker_diffusers"

    @register_to_config
    def __init__(
        self,
        sample_size: int | list[int] | None = None,
        in_channels: int = 3,
        out_channels: int = 3,
        num_class_embeds: int | None = None,
        unet_config: dict[str, Any] | None = None,
        whitening_eta: float | None = None,
        whitening_strength: float = 1.0,
        whitening_spectrum: list[list[float]] | None = None,
    ) -> None:
        super().__init__()
        self.noise = None
        if whitening_eta is not None:
            self.noise = ColoredNoiseGenerator(whitening_eta, spectrum=whitening_spectrum, strength=whitening_strength)
        views = 1 if self.noise is None else 2
        self.unet = UNet2DModel(
            in_channels=views * in_channels,
            out_channels=out_channels,
            num_class_embeds=num_class_embeds,
            **(unet_config or {}),
        )
        self.unit = 2 ** (len(self.unet.down_blocks) - 1)

    def forward(
        self,
        sample: torch.Tensor,
        timestep: torch.Tensor | float,
        class_labels: torch.Tensor | None = None,
        return_dict: bool = True,
    ) -> UNet2DOutput | tuple[torch.Tensor]:
        """Predict from a noisy sample.

        Args:
            sample: (N, in_channels, H, W).
            timestep: One, or (N,).
            class_labels: (N,) indices, for a network with `num_class_embeds`.
            return_dict: False gives a tuple.

        Returns:
            `sample`, of shape (N, out_channels, H, W).

        Raises:
            ValueError: The labels are missing, or not expected.
        """
        inputs = sample
        if self.noise is not None:
            wide = sample.float()
            whitened = idct(dct(wide) * self.noise.mode_variances_like(wide).rsqrt())
            inputs = torch.cat([sample, whitened.to(sample.dtype)], dim=1)
        output = self.unet(pad_to_multiple(inputs, self.unit), timestep, class_labels).sample
        output = crop(output, sample.shape[2:])
        return UNet2DOutput(sample=output) if return_dict else (output,)
