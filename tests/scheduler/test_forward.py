import pytest
import torch
from support.gaussian import kernel

from flicker_diffusers import FlickerDDPMScheduler

SHAPE = (3, 2, 4, 5)
TIMESTEPS = torch.tensor([0, 70, 149])


@pytest.mark.parametrize("method", ["fft", "cholesky"])
@pytest.mark.parametrize("kind", ["epsilon", "sample", "v_prediction", "white"])
def test_loss_is_the_mahalanobis_norm_of_the_residual(kind, method):
    options = {"predict_white_noise": True} if kind == "white" else {"prediction_type": kind}
    scheduler = FlickerDDPMScheduler(noise_method=method, **options)
    output, clean, white = torch.randn(3, *SHAPE, dtype=torch.float64)
    level = scheduler.alphas_cumprod[TIMESTEPS].double().view(-1, 1, 1, 1)
    colored = scheduler.noise.colorize(white)
    velocity = level.sqrt() * colored - (1 - level).sqrt() * clean
    assert torch.allclose(scheduler.get_velocity(clean, white, TIMESTEPS), velocity)
    assert torch.allclose(
        scheduler.add_noise(clean, white, TIMESTEPS), level.sqrt() * clean + (1 - level).sqrt() * colored
    )
    prediction = scheduler.noise.colorize(output) if kind == "white" else output
    residual = (prediction - {"sample": clean, "v_prediction": velocity}.get(kind, colored)).flatten(2)
    expected = (residual @ kernel(0.2, 4, 5).inverse() * residual).mean((1, 2))
    assert torch.allclose(scheduler.training_loss(output, clean, white, TIMESTEPS, reduction="none"), expected)
    assert torch.allclose(scheduler.training_loss(output, clean, white, TIMESTEPS), expected.mean())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_still_gets_noise_at_the_first_timestep(dtype):
    noisy = FlickerDDPMScheduler(noise_eta=None).add_noise(
        *torch.tensor([0, 1], dtype=dtype).view(2, 1, 1), torch.tensor(0)
    )
    assert noisy.dtype == dtype
    assert float(noisy) == pytest.approx(0.01, rel=0.01)


def test_the_loss_stays_in_float32_under_autocast():
    scheduler = FlickerDDPMScheduler()
    (output, clean, white) = torch.randn(3, *SHAPE)
    with torch.autocast("cpu", torch.bfloat16):
        loss = scheduler.training_loss(output.bfloat16(), clean, white, TIMESTEPS)
    assert torch.equal(loss, scheduler.training_loss(output.bfloat16().float(), clean, white, TIMESTEPS))


@pytest.mark.parametrize("shape", [SHAPE, (3, 1, 2, 130)])
def test_noising_and_the_loss_compile_without_graph_breaks(shape):
    scheduler = FlickerDDPMScheduler(noise_eta=0.41)
    clean, white = torch.randn(2, *shape)

    def loss(weights):
        return scheduler.training_loss(scheduler.add_noise(clean * weights, white, TIMESTEPS), clean, white, TIMESTEPS)

    weights = torch.randn(shape, requires_grad=True)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")(weights)
    eager = loss(weights)
    assert torch.allclose(compiled, eager)
    assert torch.allclose(torch.autograd.grad(compiled, weights)[0], torch.autograd.grad(eager, weights)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_eta": 0}, "above 0"),
        ({"variance_type": "learned_range"}, "pixel by pixel"),
        ({"predict_white_noise": True, "prediction_type": "sample"}, "outputs ε"),
        ({"predict_white_noise": True, "trained_noise": "white"}, 'trained_noise="colored"'),
        ({"trained_noise": "pink"}, "'pink'"),
        ({"timestep_spacing": "karras"}, "'karras'"),
        ({"trained_betas": [0.1, 0.2]}, "num_train_timesteps=2"),
        ({"beta_end": 1.5}, "between"),
    ],
)
def test_impossible_options_are_refused_with_the_reason(options, message):
    with pytest.raises(ValueError, match=message):
        FlickerDDPMScheduler(**options)


@pytest.mark.parametrize(
    ("shape", "timesteps", "message"),
    [
        (SHAPE, [150], "150 is off"),
        (SHAPE, [-1], "-1 is off"),
        (SHAPE, [0.5], "0.5 is off"),
        (SHAPE, [1, 2], "2 timesteps"),
        ((2, 3, 4), [1], "rank 3"),
    ],
)
def test_bad_training_input_is_named(shape, timesteps, message):
    with pytest.raises(ValueError, match=message):
        FlickerDDPMScheduler().add_noise(torch.randn(shape), torch.randn(shape), torch.tensor(timesteps))


def test_the_prediction_type_can_be_registered_later_as_training_scripts_do():
    scheduler = FlickerDDPMScheduler()
    (clean, white) = torch.randn(2, *SHAPE)
    scheduler.register_to_config(prediction_type="v_prediction")
    assert scheduler.training_loss(scheduler.get_velocity(clean, white, TIMESTEPS), clean, white, TIMESTEPS) < 1e-9
