import numpy as np
import pytest
import torch
from support.gaussian import FunctionModel
from support.models import seeded, small_pipeline, small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler

CLASSES = ("cat", "dog", "ship")


def record_calls(pipeline):
    calls = []
    pipeline.unet.register_forward_hook(
        lambda _, args, kwargs, out: calls.append((args, kwargs, out.sample)), with_kwargs=True
    )
    return calls


def test_steps_default_to_the_schedulers_own():
    pipeline = small_pipeline(num_train_timesteps=12)
    calls = record_calls(pipeline)
    assert pipeline().images[0].size == (8, 8)
    assert [int(args[1]) for args, _, _ in calls] == list(range(11, -1, -1))


def test_output_types_agree_for_a_non_square_gray_model():
    pipeline = small_pipeline(unet=small_unet(sample_size=(4, 12), in_channels=1, out_channels=1))
    pil, array, tensor = (seeded(pipeline, output_type=kind) for kind in ("pil", "np", "pt"))
    assert (pil[0].size, pil[0].mode, tensor.shape) == ((12, 4), "L", (2, 1, 4, 12))
    assert np.array_equal(array, tensor.permute(0, 2, 3, 1).numpy())
    assert np.array_equal(np.asarray(pil[1]), (array[1, ..., 0] * 255).round())
    assert isinstance(pipeline(num_inference_steps=1, return_dict=False), tuple)


def test_labels_by_name_index_and_tensor_agree():
    pipeline = small_pipeline(CLASSES)
    by_name = seeded(pipeline, class_labels=["dog", "ship"], batch_size=1)
    assert torch.equal(by_name, seeded(pipeline, class_labels=torch.tensor([1, 2])))
    assert torch.equal(seeded(pipeline, class_labels="dog"), seeded(pipeline, class_labels=[1, 1]))
    assert not torch.equal(by_name, seeded(pipeline))


def test_guidance_is_one_batched_call_against_the_null_class():
    pipeline = small_pipeline(CLASSES, prediction_type="sample", clip_sample=False)
    calls = record_calls(pipeline)
    images = seeded(pipeline, 1, class_labels=[0, 2], guidance_scale=2.8, output_type="latent")
    ((_, kwargs, output),) = calls
    assert kwargs["class_labels"].tolist() == [0, 2, 3, 3]
    assert torch.allclose(images, 2.8 * output[:2] - 1.8 * output[2:], atol=1e-5)


def test_latents_are_white_and_the_callback_can_change_the_sample():
    pipeline = small_pipeline()
    white = torch.randn(2, 3, 8, 8)
    seen = []
    calls = record_calls(pipeline)

    def callback(_, index, timestep, tensors):
        seen.append((index, int(timestep)))
        return {"latents": tensors["latents"] * 0 + 0.5}

    images = seeded(pipeline, 2, latents=white, callback_on_step_end=callback)
    assert torch.equal(calls[0][0][0], pipeline.scheduler.noise.colorize(white))
    assert seen == [(0, 149), (1, 74)] and (images == 0.75).all()


def test_an_image_does_not_depend_on_its_batch():
    def run(*seeds):
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        return pipeline(len(seeds), 4, generators, output_type="pt").images

    pipeline = small_pipeline()
    assert torch.allclose(run(5, 6, 7)[2], run(7)[0], atol=1e-4)


def test_a_half_precision_network_gives_nearly_the_same_images():
    pipeline = small_pipeline()
    full = seeded(pipeline)
    assert (seeded(pipeline.to(torch.bfloat16)) - full).abs().mean() < 0.02


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_non_finite_sample_names_its_step_even_when_clipping_hides_it(value):
    unet = FunctionModel(lambda x, t: torch.full_like(x, value if t == 99 else 0))
    with pytest.raises(FloatingPointError, match="step 2 of 3, timestep 99"):
        seeded(FlickerDDPMPipeline(unet, FlickerDDPMScheduler()))


@pytest.mark.parametrize(
    ("classes", "options", "message"),
    [
        (CLASSES, {"class_labels": "bird"}, "'bird'.*cat, dog, ship"),
        (CLASSES, {"class_labels": [3]}, "label 3.*0 to 2"),
        (CLASSES, {"class_labels": [0, 1, 2]}, "3 class_labels for 2"),
        (CLASSES, {"guidance_scale": 2}, "no class_labels"),
        ((), {"class_labels": 0}, "unconditional"),
        ((), {"guidance_scale": 2}, "unconditional"),
        ((), {"output_type": "jpeg"}, "'jpeg'"),
        ((), {"batch_size": 0}, "got 0"),
        ((), {"latents": torch.randn(2, 1, 8, 8)}, r"\(2, 1, 8, 8\)"),
        ((), {"eta": 0.2}, "noise_eta"),
    ],
)
def test_bad_arguments_are_named(classes, options, message):
    with pytest.raises(ValueError, match=message):
        seeded(small_pipeline(classes), **options)
