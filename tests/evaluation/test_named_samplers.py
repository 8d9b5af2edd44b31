import pytest
import torch
from support.models import small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerFlowMatchScheduler
from flicker_diffusers.evaluation._named_samplers import SamplerSpec


@pytest.mark.parametrize("steps", [1, 4, 50])
def test_a_flows_quadratic_grid_starts_from_pure_noise_and_stays_above_zero(steps):
    source, seen = FlickerDDPMPipeline(small_unet(), FlickerFlowMatchScheduler()), []
    pipeline, options = SamplerSpec.parse("flow:quadratic").prepare(source, steps)
    pipeline(callback_on_step_end=lambda _, index, timestep, tensors: seen.append(float(timestep)), **options)
    assert torch.allclose(torch.tensor(seen), 1000 * torch.linspace(1, 1 / steps, steps) ** 2)
