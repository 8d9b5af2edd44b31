import torch
from support.models import ROOT, seeded

from flicker_diffusers import FlickerDDPMPipeline


def test_the_bundled_model_is_small_calibrated_and_knows_its_classes(caplog):
    assert sum(file.stat().st_size for file in (ROOT / "flicker_diffusers" / "bundled").rglob("*.*")) < 5e6
    pipeline = FlickerDDPMPipeline.from_bundled()
    assert pipeline.unet.dtype == torch.float32 and set(pipeline.config.calibrations) == {"10"}
    images = seeded(pipeline, 10, batch_size=12, class_labels=["ship"] * 6 + ["frog"] * 6, guidance_scale=2)
    ships, frogs = (images[:, 2] - images[:, 1]).chunk(2)
    assert ships.mean() > frogs.mean() + 0.05 and "Not using it" not in caplog.text  # blue against green
