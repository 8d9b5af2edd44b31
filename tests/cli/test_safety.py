"""Nothing is lost or stale, and what will fail does so before the work."""

import errno
import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.hub import TOKEN
from support.models import FIXTURES, UNET, flags, seeded, small_pipeline

from flicker_diffusers import ColoredNoiseGenerator, FlickerDDPMPipeline, FlickerDDPMScheduler
from flicker_diffusers.cli import main


@pytest.fixture(autouse=True)
def _with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_pipeline().save_pretrained("model")


@pytest.fixture
def failure(capsys):
    def run(line):
        assert main(line.split() if isinstance(line, str) else line) == 1
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("sample model --steps 1 --num_images 1", "grid.png"),
        ("sample model --steps 1 --num_images 1 --output a.webp", "a.webp"),
        ("sample model --steps 1 --num_images 2 --output_dir out --format npy", "out/00001.npy"),
        ("spectrum DATA --output_dir .", "spectrum.png"),
        ("evaluate model DATA --steps 1 --num_samples 2 --features none --output a.json", "a.json"),
        ("compare model DATA --num_inference_steps 1 --num_samples 2 --features none", "comparison/comparison.csv"),
        ("analyze model DATA --steps 2 --num_samples 8 --vertex_band 0", "analysis/report.html"),
    ],
)
def test_a_command_replaces_its_own_files_and_no_others(line, file, toy, failure):
    words = line.replace("DATA", f"--dataset_name {toy['dataset_name']}").split()
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("mine")
    assert "--overwrite" in failure(words) and Path(file).read_text() == "mine"
    assert main([*words, "--overwrite"]) == 0 and main(words) == 0


def test_calibrate_keeps_other_weights_and_fails_before_the_fit(toy, failure):
    Path("mine/unet").mkdir(parents=True)
    Path("file").touch()
    for folder in ("mine", "file/below"):
        assert "Data:" not in failure(f"calibrate model --dataset_name {toy['dataset_name']} --output_dir {folder}")


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_files_get_the_usual_permissions_even_where_folders_cannot_be_flushed(toy, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    before = os.umask(0o002)
    try:
        assert main(["train", *flags(toy | {"output_dir": "run"})]) == 0
    finally:
        os.umask(before)
    assert {stat.S_IMODE(file.stat().st_mode) for file in Path("run").rglob("[!.]*.*")} == {0o664}


@pytest.mark.parametrize("variant", [None, "fp16"])
@pytest.mark.parametrize("sizes", [("5KB", None), (None, "5KB"), ("5KB", "20KB")])
def test_what_loads_is_what_was_last_saved_or_pushed(sizes, variant, hub):
    pipeline = small_pipeline()
    repo = f"me/shards-{variant}-{sizes[0]}-{sizes[1]}"
    pipeline.save_pretrained("sharded", max_shard_size=sizes[0], variant=variant)
    hub.commit_folder(repo, Path("sharded"))
    pipeline.unet.conv_out.bias.data.fill_(2)
    pipeline.save_pretrained("sharded", max_shard_size=sizes[1], variant=variant)
    pipeline.push_to_hub(repo, token=TOKEN, variant=variant)
    for name in ("sharded", repo):
        assert (FlickerDDPMPipeline.from_pretrained(name, variant=variant).unet.conv_out.bias == 2).all()


def test_a_private_push_to_a_public_repo_is_refused(hub, toy, failure):
    before = hub.commit("me/public", {})
    for component in (small_pipeline(), FlickerDDPMScheduler()):
        with pytest.raises(OSError, match="already public"):
            component.push_to_hub("me/public", private=True, token=TOKEN)
    options = toy | {"push_to_hub": True, "hub_model_id": "me/public", "dry_run": True}
    assert "already public" in failure(["train", *flags(options | {"hub_private_repo": True, "hub_token": TOKEN})])
    assert "hf auth login" in failure(["train", *flags(options)])
    assert "token may write" in failure(["train", *flags(options | {"hub_token": "hf_wrong"})])
    assert hub.snapshot("me/public")[0] == before


def test_an_empty_card_from_the_web_form_is_filled_in(hub):
    hub.commit("me/from-form", {"README.md": b"---\r\nlicense: mit\r\n---\r\n"})
    for _ in range(2):
        small_pipeline().push_to_hub("me/from-form", token=TOKEN)
        assert all(part in hub.snapshot("me/from-form")[1]["README.md"] for part in (b"license: mit", b"## Usage"))


@pytest.mark.parametrize("status", [403, 429, 503])
def test_the_hubs_refusals_are_reported_as_what_they_are(status, hub, failure, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)  # between the client's retries
    hub.refusals |= {f"me/busy-{status}": status, f"datasets/me/busy-{status}": status}
    for line in (f"sample me/busy-{status}", f"spectrum --dataset_name me/busy-{status}"):
        assert f"({status}" in failure(line)


def test_a_batch_that_cannot_fit_gets_advice(toy, failure, monkeypatch):
    assert "Pass --train_batch_size" in failure(["train", *flags(toy | {"train_batch_size": 10**9, "dry_run": True})])
    assert "Pass --batch_size" in failure("sample model --batch_size 1000000000 --num_images 1000000000")
    monkeypatch.setattr(FlickerDDPMPipeline, "__call__", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    assert "Lower the batch size" in failure("sample model")


@pytest.mark.parametrize("file", ["model_index.json", "unet/config.json", "scheduler/scheduler_config.json"])
def test_edited_configs_open_in_any_encoding_and_are_checked(file):
    path = Path("model", file)
    expected = seeded(small_pipeline())
    config = json.loads(path.read_text())
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(json.dumps(config), encoding)
        assert torch.equal(seeded(FlickerDDPMPipeline.from_pretrained("model")), expected)
    key = next(key for key in ("clip_sample", "layers_per_block", "id2label") if key in config or key == "id2label")
    for change, message in [({key[:-1]: 1}, f"Did you mean `{key}`"), ({key: "false"}, f"`{key}` in .* is 'false'")]:
        path.write_text(json.dumps(config | change))
        with pytest.raises((ValueError, TypeError), match=message):
            FlickerDDPMPipeline.from_pretrained("model")


def test_a_mistyped_network_config_is_named(toy, failure):
    Path("unet.json").write_text(json.dumps(UNET | {"layer_per_block": 1}))
    assert "layer_per_block" in failure(["train", *flags(toy | {"model_config_name_or_path": "unet.json"})])


@pytest.mark.parametrize("device_map", ["balanced", "auto", "cpu", {"": "cpu"}, {"unet": "cpu"}])
def test_device_map_places_the_network(device_map):
    assert torch.equal(
        seeded(FlickerDDPMPipeline.from_pretrained("model", device_map=device_map)), seeded(small_pipeline())
    )


@pytest.mark.parametrize("size", [(6, 7), (3, 131), (11,)])
def test_the_default_device_does_not_reach_the_noise(size):
    noise = ColoredNoiseGenerator(0.31, ndim=len(size))
    white = torch.randn(2, *size)
    with torch.device("meta"):
        colored = noise.colorize(white)
        drawn = noise.sample(white.shape)
    assert torch.allclose(noise.whiten(colored), white, atol=1e-4) and drawn.isfinite().all()


def test_a_run_repeats_from_its_config_and_its_checkpoints_are_models(toy, failure):
    assert (
        main(
            ["train", *flags(toy | {"output_dir": "first", "noise_eta": "none", "hub_token": TOKEN, "device": "cpu"})]
        )
        == 0
    )
    text = Path("first/train_config.toml").read_text()
    Path("edited.toml").write_text(text, "utf-16")
    assert main(["train", "--config", "edited.toml", "--output_dir", "second"]) == 0 and TOKEN not in text
    images = [seeded(FlickerDDPMPipeline.from_pretrained(name)) for name in ("first", "second", "first/checkpoint-6")]
    assert torch.equal(images[0], images[1]) and torch.equal(images[0], images[2])
    for line, message in [("learnig_rate = 1", "learning_rate"), ('use_ema = "no"', "use_ema"), ("seed = ", "TOML")]:
        Path("bad.toml").write_text(line)
        assert message in failure("train --config bad.toml")


def test_a_format_1_checkpoint_is_a_model():
    pipeline = FlickerDDPMPipeline.from_pretrained(FIXTURES / "format-1" / "checkpoint-2")
    assert pipeline.class_names == ("0", "1") and pipeline.scheduler.config.predict_white_noise


def test_a_run_that_never_updated_leaves_its_folder_free_and_short_runs_are_warned(toy, caplog):
    Path("run").mkdir()
    Path("run/metrics.jsonl").touch()
    assert main(["train", *flags(toy | {"output_dir": "run", "contact_sheet": "sheet.png"})]) == 0
    assert "far too short" in caplog.text and "ignores its labels" in caplog.text and Path("sheet.png").exists()


@pytest.mark.parametrize(
    "line",
    ["--version", "train --help", "sample --help", "sample no/such/folder", "spectrum --train_data_dir nowhere"],
)
def test_help_and_mistyped_paths_load_no_torch(line):
    program = "import atexit, sys; from flicker_diffusers.cli import main\n"
    program += "atexit.register(lambda: print('torch' in sys.modules)); main(sys.argv[1:])"
    assert subprocess.run(
        [sys.executable, "-c", program, *line.split()], capture_output=True, text=True
    ).stdout.endswith("False\n")
