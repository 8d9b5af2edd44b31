from flicker_diffusers import FlickerDDPMScheduler  # noqa: F401
