from flicker_diffusers import FlickerUNet2DModel  # noqa: F401
