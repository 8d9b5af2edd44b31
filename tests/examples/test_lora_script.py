"""examples/train_text_to_image_lora.py, on tiny real pipelines."""

import json
import runpy
import sys

import diffusers
import numpy as np
import pytest
import torch
from accelerate.state import AcceleratorState
from PIL import Image
from safetensors.torch import load_file
from support import stock
from support.hub import TOKEN
from support.models import ROOT

from flicker_diffusers import ColoredNoiseGenerator, FlickerSolverScheduler, apply_colored_noise
from flicker_diffusers.cli import main

pytest.importorskip("peft")
WEIGHTS = "pytorch_lora_weights.safetensors"


@pytest.fixture(autouse=True)
def _pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (5, 10, 12, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"data/{index}.png")
    rows = [json.dumps({"file_name": f"{index}.png", "text": "ab"[index % 2]}) for index in range(5)]
    (tmp_path / "data/metadata.jsonl").write_text("\n".join(rows))


def train(monkeypatch, flags):
    common = "--pretrained_model_name_or_path model --train_data_dir data --resolution 8 --train_batch_size 2"
    monkeypatch.setattr(sys, "argv", ["script", *common.split(), "--learning_rate", "1e-2", *flags.split()])
    AcceleratorState._reset_state(reset_partial_state=True)
    runpy.run_path(str(ROOT / "examples/train_text_to_image_lora.py"), run_name="__main__")


@pytest.mark.parametrize("builder", [stock.stable_diffusion, stock.sdxl, stock.sd3])
def test_it_trains_resumes_validates_and_pushes_a_lora_that_carries_its_noise(builder, monkeypatch, tmp_path, hub):
    stock.save_with_text(builder, "model")
    flags = "--max_train_steps 4 --checkpointing_steps 2 --gradient_accumulation_steps 2 --random_flip --snr_gamma 5"
    train(
        monkeypatch,
        f"{flags} --output_dir whole --validation_prompt a --num_validation_images 1 --validation_epochs 9",
    )
    repo = f"me/lora-{builder.__name__}"
    pushing = f"--push_to_hub --hub_model_id {repo} --hub_token {TOKEN}"
    train(monkeypatch, f"{flags} --output_dir resumed --resume_from_checkpoint whole/checkpoint-2 {pushing}")
    torch.testing.assert_close(load_file(f"resumed/{WEIGHTS}"), load_file(f"whole/{WEIGHTS}"))
    assert (tmp_path / "whole/validation/000004.png").exists()

    noise = ColoredNoiseGenerator.from_lora(repo)
    assert noise.config.strength == 0.2 and (noise.start is None) == (builder is stock.sd3)
    pipeline = diffusers.DiffusionPipeline.from_pretrained("model")
    apply_colored_noise(pipeline, noise)
    call = {"prompt": "a", "output_type": "latent", "height": 8, "width": 8}
    before = stock.run(pipeline, call, 2)
    pipeline.load_lora_weights("resumed")
    assert not torch.allclose(stock.run(pipeline, call, 2), before, atol=1e-3)


def test_it_replaces_no_run_and_resumes_on_no_other_noise(monkeypatch):
    stock.save_with_text(stock.stable_diffusion, "model")
    train(monkeypatch, "--max_train_steps 1 --noise_offset 0.1")
    assert ColoredNoiseGenerator.from_lora("flicker-lora").config.offset == 0.1
    for flags, message in (("", "holds a run"), ("--resume_from_checkpoint latest", "another noise")):
        with pytest.raises(SystemExit, match=message):
            train(monkeypatch, f"--max_train_steps 2 {flags}")


def test_it_reads_a_spreadsheets_captions_and_refuses_an_empty_table(monkeypatch, tmp_path):
    stock.save_with_text(stock.stable_diffusion, "model")
    (tmp_path / "data/metadata.jsonl").write_text("")
    with pytest.raises(SystemExit, match="none of the 5 pictures"):
        train(monkeypatch, "--max_train_steps 1")
    (tmp_path / "data/metadata.csv").write_text("file_name;text\n0.png;1984\n;\n1.png;007\n")
    train(monkeypatch, "--max_train_steps 1")
    assert (tmp_path / "flicker-lora" / WEIGHTS).exists()


def test_the_fit_command_takes_a_file_of_prompts(tmp_path, capsys):
    stock.save_with_text(stock.stable_diffusion, "model")
    (tmp_path / "prompts.txt").write_text("a\r\n\r\nb a\r\n", "utf-16")
    line = "fit model --steps 3 --max_evaluations 600 --output_dir fitted"
    assert main(line.split()) == 1 and "--prompts" in capsys.readouterr().err
    assert main([*line.split(), "--prompts", "prompts.txt"]) == 0
    assert FlickerSolverScheduler.from_pretrained("fitted", subfolder="scheduler").serves(3)
