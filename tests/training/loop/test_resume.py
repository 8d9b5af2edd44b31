import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
from safetensors.torch import load_file
from support.models import COMMAND, ROOT, flags

from flicker_diffusers.cli import main
from flicker_diffusers.training import TrainingSettings, train
from flicker_diffusers.training.denoising import Denoising
from flicker_diffusers.training.loop import _checkpoints, _learner

WEIGHTS = "unet/diffusion_pytorch_model.safetensors"
# 40 images in updates of 12, so checkpoints fall mid-epoch. The preset adds EMA and flips, the network dropout.
HARD = {
    "max_train_steps": 40,
    "gradient_accumulation_steps": 2,
    "class_conditional": True,
    "checkpointing_steps": 1,
    "checkpoints_total_limit": 2,
    "logging_steps": 1,
}


def run(toy, folder, **overrides):
    return train(TrainingSettings.from_preset(**toy | {"checkpointing_steps": 2} | overrides, output_dir=str(folder)))


def wait_for_step(process, folder, step):
    deadline = time.monotonic() + 300
    while max(_checkpoints.listing(folder), default=0) < step:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def test_kills_and_signals_end_with_the_weights_of_an_unbroken_run(toy, tmp_path):
    assert main(["train", *flags(toy | HARD | {"output_dir": tmp_path / "unbroken"})]) == 0
    folder = tmp_path / "broken"
    settings = toy | HARD | {"output_dir": folder, "resume_from_checkpoint": "latest"}
    for number, step in ((signal.SIGKILL, 5), (signal.SIGTERM, 12), (signal.SIGINT, 22)):
        extra = {"dataloader_num_workers": 1} if number == signal.SIGTERM else {}
        with subprocess.Popen([*COMMAND, "train", *flags(settings | extra)], start_new_session=True) as process:
            wait_for_step(process, folder, step)
            while number == signal.SIGKILL and not list(folder.glob(".flicker-partial-*")):  # die mid-write
                assert process.poll() is None
            os.killpg(process.pid, number)
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert main(["train", *flags(settings)]) == 0
    for name in (WEIGHTS, "metrics.jsonl", "checkpoint-40/optimizer.safetensors"):
        assert (folder / name).read_bytes() == (tmp_path / "unbroken" / name).read_bytes()
    assert list(_checkpoints.listing(folder)) == [39, 40] and not list(folder.glob(".flicker-partial-*"))


def test_a_signal_saves_between_checkpoints(toy, tmp_path, monkeypatch):
    update = _learner.Learner.update

    def interrupted(self, batches):
        if self.step == 2:
            signal.raise_signal(signal.SIGTERM)
        return update(self, batches)

    monkeypatch.setattr(_learner.Learner, "update", interrupted)
    assert run(toy, tmp_path, checkpointing_steps=100).stopped_by == signal.SIGTERM
    assert list(_checkpoints.listing(tmp_path)) == [3]


@pytest.mark.parametrize("file", ["ema.safetensors", "state.json"])
@pytest.mark.parametrize("channels_last", [False, True])
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(toy, tmp_path, caplog, file, channels_last):
    run(toy, tmp_path, channels_last=channels_last)
    expected = (tmp_path / WEIGHTS).read_bytes()
    path = tmp_path / "checkpoint-6" / file
    path.write_bytes(path.read_bytes()[:-9] + b"000000000")
    run(toy, tmp_path, channels_last=channels_last, resume_from_checkpoint="latest")
    assert "checkpoint-6 is damaged" in caplog.text and (tmp_path / WEIGHTS).read_bytes() == expected
    assert (tmp_path / "set-aside-1" / "checkpoint-6").is_dir()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_eta": 0.3}, "noise_eta was 0.2 and is now 0.3"),
        ({"resolution": 4}, "sample_size"),
        ({"ddpm_num_steps": 99}, "num_train_timesteps"),
    ],
)
def test_a_resume_with_another_model_or_noise_is_refused(toy, tmp_path, change, message):
    run(toy, tmp_path, max_train_steps=2)
    with pytest.raises(ValueError, match=message):
        run(toy, tmp_path, resume_from_checkpoint="latest", **change)


@pytest.mark.parametrize("fault", ["disk", "loss"])
def test_a_full_disk_or_a_bad_loss_leaves_the_last_good_checkpoint(toy, tmp_path, monkeypatch, fault):
    run(toy, tmp_path, max_train_steps=2)
    save = _checkpoints.save_file
    loss = Denoising.loss

    def full(tensors, path):
        if "optimizer" in path.name:
            raise OSError(28, "No space left on device")
        save(tensors, path)

    if fault == "disk":
        monkeypatch.setattr(_checkpoints, "save_file", full)
    else:
        monkeypatch.setattr(Denoising, "loss", lambda *arguments: loss(*arguments) * float("nan"))
    with pytest.raises((OSError, FloatingPointError), match="intact"):
        run(toy, tmp_path, resume_from_checkpoint="latest", checkpoints_total_limit=1)
    assert list(_checkpoints.listing(tmp_path)) == [2] and _checkpoints.verify(tmp_path / "checkpoint-2")["step"] == 2


def test_a_run_is_not_overwritten_unasked_and_users_files_stay(toy, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    run(toy, tmp_path)
    first = (tmp_path / WEIGHTS).read_bytes()
    with pytest.raises(FileExistsError, match="--overwrite_output_dir"):
        run(toy, tmp_path)
    run(toy, tmp_path, overwrite_output_dir=True, seed=1, max_train_steps=2)
    assert (tmp_path / "previous-run-1" / WEIGHTS).read_bytes() == first != (tmp_path / WEIGHTS).read_bytes()
    (tmp_path / "checkpoint-2" / "notes.txt").write_text("mine")
    run(toy, tmp_path, resume_from_checkpoint="latest", seed=1, checkpoints_total_limit=1)
    assert list(_checkpoints.listing(tmp_path)) == [2, 6] and (tmp_path / "README.md").read_text() == "mine"


def test_two_ranks_differ_in_data_agree_in_weights_and_resume(toy, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = toy | {
        "gradient_accumulation_steps": 2,
        "train_batch_size": 3,
        "checkpointing_steps": 3,
        "logging_steps": 1,
        "save_images_epochs": 1,
    }
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", "2", "--master_addr", "127.0.0.1"]
    script = [ROOT / "tests" / "support" / "two_ranks.py", json.dumps(settings), tmp_path]
    subprocess.run(
        [*launcher, "--master_port", str(port), *script],
        check=True,
        timeout=500,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
    )
    first, second = (load_file(tmp_path / f"rank-{rank}") for rank in range(2))
    assert torch.equal(first["weights"], second["weights"])
    assert not set(first["images"][:6].flatten().tolist()) & set(second["images"][:6].flatten().tolist())
    assert not torch.isclose(first["noise"], second["noise"]).any()
    assert (tmp_path / "resumed" / WEIGHTS).read_bytes() == (tmp_path / "whole" / WEIGHTS).read_bytes()
    assert torch.equal(*(load_file(tmp_path / f"student-rank-{rank}")["weights"] for rank in range(2)))
    assert (tmp_path / "student-resumed" / WEIGHTS).read_bytes() == (tmp_path / "student" / WEIGHTS).read_bytes()
    run(settings, tmp_path / "single")
    rates = [
        [json.loads(line)["lr"] for line in (tmp_path / name / "metrics.jsonl").read_text().splitlines()]
        for name in ("whole", "single")
    ]
    assert rates[0] == rates[1]
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["shared"] == pytest.approx(scores["alone"], rel=1e-3)


def test_a_run_of_an_earlier_preset_resumes_by_its_old_command(toy, tmp_path):
    small = {key: value for key, value in toy.items() if key != "model_config_name_or_path"}
    small |= {"preset": "small", "resolution": 8, "max_train_steps": 3, "train_batch_size": 2, "mixed_precision": "no"}
    for name, revision in (("old", 1), ("new", None)):
        run(small, tmp_path / name, preset_revision=revision)
        run(small, tmp_path / f"{name}-resumed", resume_from_checkpoint=str(tmp_path / name / "checkpoint-2"))
        assert (tmp_path / f"{name}-resumed" / WEIGHTS).read_bytes() == (tmp_path / name / WEIGHTS).read_bytes()
    assert (tmp_path / "old" / WEIGHTS).stat().st_size < (tmp_path / "new" / WEIGHTS).stat().st_size
