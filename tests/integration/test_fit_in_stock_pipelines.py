"""The fit in diffusers' own pipelines, with their real classes and tiny weights."""

import diffusers
import pytest
import torch
from support import stock
from support.hub import TOKEN

from flicker_diffusers import FlickerDDPMScheduler, FlickerFlowMatchScheduler
from flicker_diffusers import FlickerSolverScheduler as Solver


def fit(pipeline, call, steps=4):
    return Solver.fit(pipeline, steps, **call, max_evaluations=1500, show_progress=False)


@pytest.mark.parametrize("builder", stock.BUILDERS)
def test_it_fits_runs_and_comes_closer_than_the_plain_steps(builder, recwarn):
    pipeline, call = stock.build(builder, 8)
    own = pipeline.scheduler
    scheduler = fit(pipeline, call)
    assert pipeline.scheduler is own and scheduler.verdicts[4].wins
    pipeline.scheduler = scheduler
    calls = []
    stock.denoiser(pipeline).register_forward_pre_hook(lambda *_: calls.append(1))
    fitted = stock.run(pipeline, call, 4)
    assert len(calls) == (8 if builder is stock.wan else 4)
    assert not [warning for warning in recwarn if "not for" in str(warning.message)]
    with pytest.warns(UserWarning, match="not for"):
        converged, plain = (stock.run(pipeline, call, steps) for steps in (80, 5))
    assert (fitted - converged).std() < (plain - converged).std()


@pytest.mark.parametrize("builder", [stock.stable_diffusion, stock.flux, stock.wan])
def test_another_size_and_half_precision_keep_working(builder):
    pipeline, call = stock.build(builder)
    pipeline.scheduler = fit(pipeline, call)
    size = {"height": 32, "width": 96} if builder is stock.wan else {"height": 8, "width": 16}
    fitted = stock.run(pipeline, call, 4, **size)
    with pytest.warns(UserWarning):
        assert (fitted - stock.run(pipeline, call, 60, **size)).std() < 0.25 * fitted.std()
    halves = {key: value.bfloat16() for key, value in call.items() if isinstance(value, torch.Tensor)}
    half = stock.run(pipeline.to(torch.bfloat16), call | halves, 4, **size)
    assert 0.8 < half.float().std() / fitted.std() < 1.2


@pytest.mark.parametrize("strength", [0.5, 1.0])
@pytest.mark.parametrize(
    ("builder", "cls"),
    [
        (stock.stable_diffusion, diffusers.StableDiffusionImg2ImgPipeline),
        (stock.sd3, diffusers.StableDiffusion3Img2ImgPipeline),
    ],
)
def test_image_to_image_gets_the_multistep_steps_on_the_fitted_grid(builder, cls, strength):
    pipeline, call = stock.build(builder)
    editor, _ = stock.build(builder, cls=cls)
    edit = call | {"image": torch.rand(4, 3, 8, 8), "strength": strength}
    with pytest.raises(ValueError, match="from noise"):
        fit(editor, edit)
    editor.scheduler = fit(pipeline, call, 6)
    with pytest.warns(UserWarning, match="editing an image") as caught:
        edited = stock.run(editor, edit, 6)
    assert len([warning for warning in caught if "editing" in str(warning.message)]) == 1
    if builder is stock.stable_diffusion:
        grid = editor.scheduler.timesteps.tolist()
        editor.scheduler = diffusers.DPMSolverMultistepScheduler(**stock.BETAS)
        expected = stock.run(editor, edit, None, timesteps=grid)
        assert (edited - expected).std() < 0.12 * expected.std()  # it extrapolates less into a long step
    assert edited.isfinite().all()


def test_pixarts_single_step_returns_the_fitted_image():
    pipeline, call = stock.build(stock.pixart)
    pipeline.scheduler = fit(pipeline, call, 1)
    with pytest.warns(UserWarning):
        converged = stock.run(pipeline, call, 60)
    assert (stock.run(pipeline, call, 1) - converged).std() < 2 * pipeline.scheduler.verdicts[1].error


def test_consistency_weights_are_refused_by_name():
    pipeline, call = stock.build(stock.stable_diffusion, time_cond_proj_dim=4)
    with pytest.raises(ValueError, match="LCM"):
        fit(pipeline, call)
    pipeline, call = stock.build(stock.stable_diffusion)
    for scheduler, name in ((diffusers.LCMScheduler(), "LCMScheduler"), (diffusers.EDMEulerScheduler(), "EDMEuler")):
        pipeline.scheduler = scheduler
        with pytest.raises(ValueError, match=name):
            fit(pipeline, call)


@pytest.mark.parametrize("kind", ["swap", "colored", "flow", "fit"])
@pytest.mark.parametrize("route", ["push_to_hub", "save_pretrained"])
def test_a_pushed_stock_pipeline_loads_by_its_repo_id(kind, route, hub, tmp_path):
    pipeline, call = stock.build(stock.ddpm)
    pipeline.scheduler = {
        "swap": lambda: FlickerDDPMScheduler.from_config(pipeline.scheduler.config),
        "colored": FlickerDDPMScheduler,
        "flow": lambda: FlickerFlowMatchScheduler(noise_eta=None),
        "fit": lambda: fit(pipeline, call),
    }[kind]()
    repo = f"me/{kind}-{route}"
    if route == "push_to_hub":
        pipeline.push_to_hub(repo, token=TOKEN)
    else:
        pipeline.save_pretrained(str(tmp_path), push_to_hub=True, repo_id=repo, token=TOKEN)
    loaded = diffusers.DDPMPipeline.from_pretrained(repo, trust_remote_code=True)
    assert type(loaded.scheduler) is type(pipeline.scheduler)
    assert torch.equal(stock.run(loaded, call, 4), stock.run(pipeline, call, 4))
