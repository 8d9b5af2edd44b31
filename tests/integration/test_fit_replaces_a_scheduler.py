"""A fit takes the place of a scheduler of its own process, and of no other, whichever way a pipeline is given it."""

import copy
import pickle

import diffusers
import pytest
import torch
from support import stock
from support.models import small_pipeline, small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler, FlickerFlowMatchScheduler
from flicker_diffusers import FlickerSolverScheduler as Solver

DPM = diffusers.DPMSolverMultistepScheduler
SD = diffusers.StableDiffusionPipeline
NO_TEXT = {"text_encoder": None, "tokenizer": None}
OTHERS = {
    "linear": (lambda: DPM(), "other betas"),
    "linear between the same ends": (lambda: DPM(**stock.BETAS | {"beta_schedule": "linear"}), "other betas"),
    "cosine": (lambda: diffusers.DDIMScheduler(beta_schedule="squaredcos_cap_v2"), "other betas"),
    "zero SNR": (lambda: DPM(**stock.BETAS, rescale_betas_zero_snr=True), "other betas"),
    "a higher end": (lambda: DPM(**stock.BETAS | {"beta_end": 0.0121}), "other betas"),
    "shifted": (lambda: diffusers.CogVideoXDDIMScheduler(**stock.BETAS, snr_shift_scale=3.0), "other betas"),
    "longer": (lambda: DPM(**stock.BETAS, num_train_timesteps=1100), "1100 training timesteps"),
    "velocity": (lambda: DPM(**stock.BETAS, prediction_type="v_prediction"), "prediction type v_prediction"),
    "flow": (diffusers.FlowMatchEulerDiscreteScheduler, "prediction type flow"),
    "EDM": (diffusers.EDMEulerScheduler, "kind of schedule"),
}


def fit(pipeline, call):
    return Solver.fit(pipeline, **call, max_evaluations=300, show_progress=False)


@pytest.fixture(scope="module")
def fitted():
    return fit(*stock.build(stock.stable_diffusion))


def tuned(pipeline, scheduler):
    """As a short fine-tune on that scheduler's levels leaves it."""
    for weight in stock.denoiser(pipeline).parameters():
        weight.data += 1e-4 * torch.randn_like(weight)
    pipeline.scheduler = scheduler
    return pipeline


@pytest.mark.parametrize("name", OTHERS)
def test_another_process_is_refused_by_its_cause_and_the_pipeline_is_unchanged(name, fitted, recwarn):
    make, cause = OTHERS[name]
    pipeline, _ = stock.build(stock.stable_diffusion)
    pipeline.scheduler = own = make()
    config = dict(pipeline.config)
    recwarn.clear()
    with pytest.raises(ValueError, match=f"another model: the pipeline's own {type(own).__name__} has .*{cause}"):
        pipeline.scheduler = fitted
    assert pipeline.scheduler is own and dict(pipeline.config) == config
    assert not recwarn


@pytest.mark.parametrize(
    "cls",
    [
        *(getattr(diffusers, f"{name}Scheduler") for name in ("DDPM", "DDIM", "EulerDiscrete", "HeunDiscrete", "LCM")),
        *(DPM, diffusers.UniPCMultistepScheduler, FlickerDDPMScheduler),
    ],
)
def test_it_follows_any_scheduler_of_the_same_levels(cls, fitted):
    pipeline, call = stock.build(stock.stable_diffusion)
    pipeline.scheduler = fitted
    before = stock.run(pipeline, call, 4)
    pipeline.scheduler = cls.from_config(fitted.config, timestep_spacing="trailing")
    pipeline.scheduler = fitted
    assert torch.equal(stock.run(pipeline, call, 4), before)


def test_a_flows_fit_follows_a_flow_of_any_shift_and_no_ddpm():
    pipeline, call = stock.build(stock.sd3)
    flow_fit = fit(pipeline, call)
    for pipeline.scheduler in (diffusers.FlowMatchHeunDiscreteScheduler(shift=7.0), DPM(use_flow_sigmas=True)):
        pipeline.scheduler = flow_fit
        assert pipeline.scheduler is flow_fit
    pipeline.scheduler = DPM()
    with pytest.raises(ValueError, match="prediction type epsilon, and the fit flow"):
        pipeline.scheduler = flow_fit


@pytest.mark.parametrize("cls", [FlickerDDPMScheduler, FlickerFlowMatchScheduler])
def test_the_noise_must_agree_too_unless_the_weights_are_the_fitted_ones(cls):
    own = cls(noise_strength=0.2)
    network = small_unet()
    colored_fit = fit(FlickerDDPMPipeline(network, own), {"batch_size": 8})
    pipeline = diffusers.DDPMPipeline(network, cls(noise_eta=None))
    pipeline.scheduler = colored_fit
    tuned(pipeline, own).scheduler = colored_fit
    others = [cls(noise_eta=None), cls(), cls(noise_strength=0.2, predict_white_noise=True)]
    for pipeline.scheduler, cause in zip(others, ("white", "colored", "colored"), strict=True):
        with pytest.raises(ValueError, match=f"has {cause} noise"):
            pipeline.scheduler = colored_fit


def test_a_fit_of_another_schedule_does_not_replace_a_fit(fitted):
    pipeline, call = stock.build(stock.stable_diffusion)
    pipeline.scheduler = DPM()
    pipeline.scheduler = fit(pipeline, call)
    with pytest.raises(ValueError, match="other betas"):
        pipeline.scheduler = fitted


@pytest.mark.parametrize("route", ["folder", "repo", "auto", "from_pipe"])
def test_a_fine_tune_that_is_loaded_with_a_fit_must_have_its_betas(route, fitted, hub, tmp_path):
    def loaded(name, scheduler):
        pipeline = tuned(stock.build(stock.stable_diffusion)[0], scheduler)
        pipeline.save_pretrained(tmp_path / name)
        hub.commit_folder(f"me/{route}-{name}", tmp_path / name)
        if route == "from_pipe":
            return SD.from_pipe(pipeline, scheduler=fitted)
        cls = diffusers.AutoPipelineForText2Image if route == "auto" else SD
        source = tmp_path / name if route == "folder" else f"me/{route}-{name}"
        return cls.from_pretrained(source, scheduler=fitted, **NO_TEXT)

    assert loaded("alike", DPM(**stock.BETAS)).scheduler is fitted
    with pytest.raises(ValueError, match="other betas"):
        loaded("linear", DPM())


def test_the_saved_scheduler_is_found_at_the_revision_and_not_fetched_when_offline(fitted, hub, tmp_path):
    revisions = []
    for scheduler in (DPM(), DPM(**stock.BETAS)):
        tuned(stock.build(stock.stable_diffusion)[0], scheduler).save_pretrained(tmp_path / "model")
        revisions.append(hub.commit_folder("me/revised", tmp_path / "model"))
    options = {"cache_dir": tmp_path / "cache", "revision": revisions[0], **NO_TEXT}
    SD.from_pretrained("me/revised", scheduler=DPM(), **options)
    requests = hub.requests
    SD.from_pretrained("me/revised", scheduler=fitted, local_files_only=True, **options)
    assert hub.requests == requests
    with pytest.raises(ValueError, match="other betas"):
        SD.from_pretrained("me/revised", scheduler=fitted, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_the_fitted_network_may_come_along_into_a_pipeline_of_other_betas(dtype, fitted, tmp_path):
    network = stock.build(stock.stable_diffusion)[0].unet.to(dtype)
    tuned(stock.build(stock.stable_diffusion)[0], DPM()).save_pretrained(tmp_path)
    assert SD.from_pretrained(tmp_path, unet=network, scheduler=fitted, **NO_TEXT).scheduler is fitted


def test_a_modular_pipeline_keeps_its_scheduler_of_other_betas(fitted):
    pipeline = diffusers.StableDiffusionXLAutoBlocks().sub_blocks["denoise"].init_pipeline()
    pipeline.update_components(scheduler=DPM(**stock.BETAS))
    pipeline.update_components(scheduler=fitted)
    own = DPM()
    pipeline.update_components(scheduler=own)
    with pytest.raises(ValueError, match="other betas"):
        pipeline.update_components(scheduler=fitted)
    assert pipeline.scheduler is own


def test_our_pipeline_refuses_by_assignment_and_at_loading(tmp_path):
    pipeline = small_pipeline()
    own_fit = fit(pipeline, {"batch_size": 8})
    pipeline.save_pretrained(tmp_path / "own")
    assert FlickerDDPMPipeline.from_pretrained(tmp_path / "own", scheduler=own_fit).scheduler is own_fit
    tuned(pipeline, FlickerDDPMScheduler.from_config(pipeline.scheduler.config, beta_end=0.03))
    pipeline.save_pretrained(tmp_path / "tuned")
    with pytest.raises(ValueError, match="other betas"):
        pipeline.scheduler = own_fit
    with pytest.raises(ValueError, match="other betas"):
        FlickerDDPMPipeline.from_pretrained(tmp_path / "tuned", scheduler=own_fit)


def test_a_fitted_pipeline_is_still_copied_and_sent_to_another_process(fitted):
    pipeline, call = stock.build(stock.stable_diffusion)
    pipeline.scheduler = Solver.from_config(fitted.config)
    twins = (copy.deepcopy(pipeline), pickle.loads(pickle.dumps(pipeline)))
    assert all(torch.equal(stock.run(twin, call, 4), stock.run(pipeline, call, 4)) for twin in twins)
