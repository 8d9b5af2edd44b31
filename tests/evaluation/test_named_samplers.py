import pytest
import torch
from support.models import small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerFlowMatchScheduler
from flicker_diffusers.evaluation.named_samplers import SamplerSpec


@pytest.mark.parametrize("steps", [1, 4, 50])
def test_a_flows_quadratic_grid_starts_from_pure_noise_and_stays_above_zero(steps):
    source = FlickerDDPMPipeline(small_unet(), FlickerFlowMatchScheduler())
    seen = []
    pipeline, options = SamplerSpec.parse("flow:quadratic").prepare(source.as_model(), steps)
    pipeline(callback_on_step_end=lambda _, index, timestep, tensors: seen.append(float(timestep)), **options)
    assert torch.allclose(torch.tensor(seen), 1000 * torch.linspace(1, 1 / steps, steps) ** 2)
