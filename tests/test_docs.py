"""The code blocks of the README and the docs run, on small stand-ins for the models and data that they name."""

import re
import shlex

import diffusers
import numpy as np
import pytest
from accelerate.state import AcceleratorState
from PIL import Image
from support.hub import TOKEN
from support.models import ROOT, small_pipeline, small_unet

from flicker_diffusers.cli import main
from flicker_diffusers.cli._parsing import options_of

PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted(ROOT.glob("flicker_diffusers/bundled/*/README.md")),
]
# Appended to each command, where the last value of a flag wins.
SMALLER = {
    "train": "--max_train_steps 1 --resolution 8 --eval_batch_size 1 --ddpm_num_inference_steps 2",
    "distill": "--max_train_steps 2 --train_batch_size 2 --eval_batch_size 1",
    "cache": "",
    "fit": "--max_evaluations 300",
    "sample": "--num_images 2",
    "spectrum": "--resolution 8",
    "analyze": "--num_samples 8 --num_inference_steps 2 --vertex_band 1",
    "calibrate": "--iterations 1 --fit_batch_size 2 --num_samples 0",
    "evaluate": "--features none --num_samples 4 --max_reference 8",
    "compare": "--features none --num_samples 4 --max_reference 8",
}


def commands(block):
    """The arguments of each call of our command. Scripts that a block names must exist."""
    for line in re.split(r"\n|&&", block.replace("\\\n", "")):
        words = shlex.split(line, comments=True)
        assert all((ROOT / word).exists() for word in words if word.startswith("examples/"))
        for index, word in enumerate(words):
            if word.endswith(("flicker-diffusers", "train_cifar10.py")) and "install" not in words:
                yield ["train"] * word.endswith(".py") + words[index + 1 :]


@pytest.fixture
def stand_ins(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    small_pipeline().save_pretrained("out")
    diffusers.DDPMPipeline(small_unet(), diffusers.DDPMScheduler()).save_pretrained("white")
    hub.commit_folder("google/ddpm-cifar10-32", tmp_path / "white")
    for split in ("uoft-cs/cifar10/train", "uoft-cs/cifar10/test", "photos"):
        for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (8, 8, 8, 3), dtype=np.uint8)):
            (tmp_path / split / str(index % 2)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(f"{split}/{index % 2}/{index}.png")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks_run(page, stand_ins):
    names = {}
    for skip, language, block in re.findall(
        r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        for command, *arguments in commands(block) if language == "bash" else []:
            if skip:
                options_of(command, arguments)
            else:
                assert main([command, *arguments, *SMALLER[command].split()]) == 0
            AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
