"""The measured start, and the guards against a scheduler that does not fit its weights."""

import diffusers
import numpy as np
import pytest
import torch
from support import stock
from support.models import small_pipeline

from flicker_diffusers import (
    ColoredNoiseGenerator,
    FlickerDDPMPipeline,
    FlickerDDPMScheduler,
    FlickerFlowMatchScheduler,
)
from flicker_diffusers.training import TrainingSettings, train

BRIGHT = ColoredNoiseGenerator().with_measured_start(0.8 + 0.05 * torch.randn(64, 3, 8, 8)).config.start_moments


def input_means(pipeline, **call):
    means = []
    hook = pipeline.unet.register_forward_pre_hook(lambda _, inputs: means.append(float(inputs[0].mean())))
    pipeline(num_inference_steps=50, generator=torch.Generator().manual_seed(0), **call)
    hook.remove()
    return means


@pytest.mark.parametrize("eta", [0.2, None])
def test_every_sampler_starts_from_the_moments_and_one_option_turns_that_off(eta):
    pipeline = small_pipeline(start_moments=BRIGHT, noise_eta=eta)
    config = pipeline.scheduler.config
    wanted = pytest.approx(0.8 * pipeline.process.level(149).signal, abs=0.09)
    assert input_means(pipeline, batch_size=128)[0] == wanted
    assert input_means(pipeline, latents=torch.randn(128, 3, 12, 4))[0] == wanted
    assert input_means(diffusers.DDPMPipeline(pipeline.unet, pipeline.scheduler), batch_size=128)[1] == wanted
    pipeline.scheduler = diffusers.UniPCMultistepScheduler.from_config(config)
    assert input_means(pipeline, batch_size=128)[0] == wanted
    pipeline.scheduler = FlickerDDPMScheduler.from_config(config, measured_start=False)
    assert abs(input_means(pipeline, batch_size=128)[0]) < 0.09


@pytest.mark.parametrize("measured", [True, False])
def test_the_trainer_saves_the_moments_and_the_strength(measured, tmp_path):
    np.save(tmp_path / "bright.npy", np.random.default_rng(0).uniform(0.8, 1, (32, 8, 8)).astype("f4"))
    quick = {"max_train_steps": 1, "resolution": 8, "eval_batch_size": 1, "ddpm_num_inference_steps": 2}
    places = {"dataset_name": str(tmp_path / "bright.npy"), "output_dir": str(tmp_path / "model")}
    train(TrainingSettings.from_preset("small", **quick, **places, noise_strength=0.3, measured_start=measured))
    for name in ("model", "model/checkpoint-1"):
        pipeline = FlickerDDPMPipeline.from_pretrained(tmp_path / name)
        assert pipeline.scheduler.noise.config.strength == pipeline.unet.noise.config.strength == 0.3
        assert (pipeline.scheduler.start is not None) == measured


def test_options_that_are_set_later_are_checked_and_take_effect():
    scheduler = FlickerDDPMScheduler(predict_white_noise=True)
    with pytest.raises(ValueError, match="predict_white_noise"):
        scheduler.register_to_config(prediction_type="v_prediction")
    assert scheduler.config.prediction_type == "epsilon"
    scheduler.register_to_config(noise_strength=0.5, num_train_timesteps=20)
    assert scheduler.noise.config.strength == 0.5 and len(scheduler.alphas_cumprod) == 20


def test_a_colored_flow_in_flux_points_to_the_hook():
    pipeline, call = stock.build(stock.flux)
    pipeline.scheduler = FlickerFlowMatchScheduler.from_config(pipeline.scheduler.config, trained_noise="colored")
    with pytest.raises(ValueError, match="apply_colored_noise") as caught:
        stock.run(pipeline, call, 2)
    assert "noise_ndim" not in str(caught.value)


def test_a_plain_flow_scheduler_in_flux_points_to_from_config():
    pipeline, call = stock.build(stock.flux)
    pipeline.scheduler = FlickerFlowMatchScheduler()
    with pytest.raises(ValueError, match=r"white noise.*from_config"):
        stock.run(pipeline, call, 2)
