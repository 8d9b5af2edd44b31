"""`flicker-diffusers fit`."""

import json

import diffusers
import pytest
from support import stock
from support.models import small_pipeline

from flicker_diffusers import FlickerDDPMPipeline, FlickerSolverScheduler
from flicker_diffusers.cli import main


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(line):
    return main(["fit", *line.split(), "--max_evaluations", "600"])


def test_our_model_is_fitted_in_place_and_sample_uses_the_fit(capsys):
    small_pipeline("ab").save_pretrained("model")
    assert fit("model --steps 3 4 --json") == 0
    assert json.loads(capsys.readouterr().out)["steps"].keys() == {"3", "4"}
    assert FlickerDDPMPipeline.from_pretrained("model").scheduler.verdicts.keys() == {3, 4}
    assert main(["sample", "model", "--num_images", "2"]) == 0
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("builder", [stock.ddpm, stock.dit])
def test_a_stock_model_gets_a_copy_of_its_own_class_that_can_be_fitted_again(builder, capsys):
    pipeline, _ = stock.build(builder)
    pipeline.save_pretrained("model")
    assert fit("model") == 1 and "--output_dir" in capsys.readouterr().err
    assert fit("model --steps 3 --output_dir once") == fit("once --steps 4 --output_dir twice") == 0
    loaded = diffusers.DiffusionPipeline.from_pretrained("twice", trust_remote_code=True)
    assert type(loaded) is type(pipeline) and isinstance(loaded.scheduler, FlickerSolverScheduler)
    assert fit("model --output_dir once") == 1 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"), [(b"a cat\r\n", "takes no `prompt`"), (b"\n", "empty"), (b"\xe9", "UTF-8")]
)
def test_a_file_of_prompts_that_cannot_be_used_is_named(content, message, tmp_path, capsys):
    small_pipeline().save_pretrained("model")
    (tmp_path / "prompts.txt").write_bytes(content)
    assert fit("model --prompts prompts.txt") == 1 and message in capsys.readouterr().err
