from flicker_diffusers import FlickerDDPMPipeline  # noqa: F401
