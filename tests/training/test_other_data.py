"""Fields in physical units, many channels, sounds and volumes, from the data to the files that come back."""

import diffusers
import numpy as np
import pytest
import soundfile
import torch
from PIL import Image, ImageSequence
from support import gaussian
from support.models import seeded

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler, FlickerFlowMatchScheduler, FlickerUNetNDModel
from flicker_diffusers.cli import main

QUICK = "--max_train_steps 2 --train_batch_size 2 --eval_batch_size 2 --logger none"


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    assert main(line.split()) == 0


def every_command(data):
    """The later commands find the data and its options by themselves."""
    run(f"train --preset tiny {data} {QUICK} --ddpm_num_inference_steps 2 --output_dir model")
    run(f"spectrum {data}")
    run("calibrate model --steps 2 --iterations 1 --fit_batch_size 8 --num_samples 0 --keep_if_worse")
    run(f"distill model {QUICK} --teacher_steps 2 --output_dir student")
    run("evaluate student --num_samples 4")
    run("sample student --num_images 2 --output_dir made --output grid.png --gif steps.gif")


def test_bands_of_an_odd_size_train_at_that_size_and_come_back_in_their_units():
    fields = np.random.default_rng(0).random((10, 5, 9, 11)) * 40 + 270
    fields[:, 1] = fields[:, 1] / 1000 - 1
    np.save("fields.npy", fields)
    every_command("--dataset_name fields.npy --value_range auto")
    made = np.load("made/00001.npy")
    assert made.shape == (5, 9, 11) and 270 <= made[0].min() <= made[0].max() <= 310 and -0.74 < made[1].mean() < -0.68
    generic = diffusers.DiffusionPipeline.from_pretrained("student", trust_remote_code=True)
    assert generic(2).images[:, 0].min() >= 270


def test_sounds_come_back_as_sounds(tmp_path):
    for i in range(10):
        (tmp_path / f"clips/{i % 2}").mkdir(parents=True, exist_ok=True)
        soundfile.write(f"clips/{i % 2}/{i}.wav", np.random.default_rng(i).uniform(-0.5, 0.5, 200 + i), 4000)
    every_command("--train_data_dir clips")
    sound, rate = soundfile.read("made/00000.wav")
    assert (sound.shape, rate) == ((256,), 4000) and FlickerDDPMPipeline.from_pretrained(
        "model"
    ).process.noise.config.ndim == 1


def test_clips_come_back_as_animations():
    np.save("clips.npy", np.random.default_rng(0).integers(0, 256, (10, 8, 9, 10), dtype="u1"))
    every_command("--dataset_name clips.npy --layout NTHW")
    with Image.open("made/00000.gif") as clip:
        assert clip.size == (10, 9) and sum(frame.info["duration"] for frame in ImageSequence.Iterator(clip)) == 800
    run(f"train --preset tiny --dataset_name clips.npy --layout NTHW --noise_ndim 2 --measured_spectrum {QUICK}")
    assert seeded(FlickerDDPMPipeline.from_pretrained("flicker-model")).shape == (2, 1, 8, 9, 10)


@pytest.mark.parametrize("cls", [FlickerDDPMScheduler, FlickerFlowMatchScheduler])
@pytest.mark.parametrize(("ndim", "size"), [(1, (9,)), (3, (2, 3, 2)), (2, (2, 3, 2))])
def test_the_forward_noise_has_the_kernel_of_its_axes(cls, ndim, size):
    scheduler = cls(noise_ndim=ndim)
    white = torch.eye(int(np.prod(size))).view(-1, 1, *size)
    factor = (
        scheduler.process.add_noise(0 * white, white, 100).flatten(1).double() / scheduler.process.level(100).noise
    )
    frames = torch.eye(len(factor) // int(np.prod(size[-ndim:])))
    assert torch.allclose(factor.T @ factor, torch.kron(frames, gaussian.kernel(0.2, *size[-ndim:])), atol=1e-4)


def test_a_shallow_volume_has_right_gradients_in_bf16():
    network = FlickerUNetNDModel(ndim=3)
    sample = torch.randn(2, 1, 8, 9, 10)
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            loss = network(sample, 5).sample.float().square().mean()
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(network.mid_block.parameters()))])
        )
    assert (gradients[1] - gradients[0]).norm() < 0.1 * gradients[0].norm()


def test_channels_last_volumes_train_to_the_same_network():
    np.save("cubes.npy", np.random.default_rng(0).integers(0, 256, (4, 1, 8, 8, 8), dtype="u1"))
    command = f"train --preset tiny --dataset_name cubes.npy {QUICK} --ddpm_num_inference_steps 1 --output_dir"
    run(f"{command} plain")
    run(f"{command} last --channels_last")
    cube = torch.randn(1, 1, 8, 8, 8)
    plain, last = (FlickerDDPMPipeline.from_pretrained(name).unet(cube, 9).sample for name in ("plain", "last"))
    assert torch.allclose(plain, last, atol=1e-3)
