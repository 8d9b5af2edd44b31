import json
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from support.models import small_pipeline

from flicker_diffusers.cli import _COMMANDS, main


@pytest.fixture
def model(tmp_path):
    small_pipeline(("cat", "dog")).save_pretrained(tmp_path / "<b>model")
    return str(tmp_path / "<b>model")


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"flicker-diffusers {command}" in capsys.readouterr().out


def test_a_grid_depends_on_the_seed_and_not_on_the_batch_size(model, tmp_path):
    def sample(options):
        base = f"--output {tmp_path}/grid.png --num_images 5 --num_inference_steps 2 --class_labels dog 0 {options} "
        assert main(["sample", model, *base.split(), "--gap", "0", "--no_captions"]) == 0
        return np.asarray(Image.open(tmp_path / "grid.png")).astype(int)

    first = sample("--batch_size 2")
    assert (
        first.shape == (128, 192, 3)
        and np.abs(first - sample("")).max() <= 1 < np.abs(first - sample("--seed 1")).max()
    )


def test_spectrum_prints_only_json(tmp_path, capsys):
    assert main(f"spectrum --dataset_name dead-leaves --resolution 8 --json --output_dir {tmp_path}".split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result == json.loads((tmp_path / "spectrum.json").read_text()) and result["format_version"] == 1
    assert result["alpha"] > 1 and result["eta"] > 0 and (tmp_path / "spectrum.png").exists()


def test_analyze_writes_a_self_contained_report_in_which_names_stay_text(model, toy, tmp_path, capsys):
    options = f"--dataset_name {toy['dataset_name']} --num_samples 16 --num_inference_steps 4 --vertex_band 1 --json"
    assert main(["analyze", model, *options.split(), "--output_dir", str(tmp_path)]) == 0
    assert len(json.loads(capsys.readouterr().out)["models"]["<b>model"]["spectra"]["measured"]) == 5
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "report.html").read_text("utf-8"))
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for tag, attributes in tags if tag == "img"] == ["data:image/png"] * 5


def test_evaluate_names_its_conditions(model, capsys):
    options = (
        "--dataset_name dead-leaves --features none --num_samples 8 --num_inference_steps 2 --sampler ddim --json"
    )
    assert main(["evaluate", model, *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["extractor"], result["split"], result["num_samples"], result["network_calls"]) == (
        "none",
        "test",
        8,
        2,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sample /no/such/model", "neither a folder nor a Hub id"),
        ("sample MODEL --class_labels bird", "'bird'"),
        ("sample MODEL --output grid.xyz", "extension"),
        ("sample MODEL --num_inference_steps 0", "got 0"),
        ("sample MODEL --device cuda", "not available"),
        ("spectrum", "--dataset_name"),
        ("evaluate MODEL --dataset_name dead-leaves --features dinov2", "--features efficientnet"),
        ("evaluate MODEL --dataset_name dead-leaves --sampler ddim:karras", "no option"),
        ("compare MODEL --dataset_name dead-leaves --features none --samplers heun:fast", "'fast'"),
    ],
)
def test_errors_are_one_message_without_a_traceback(arguments, message, model, capsys):
    assert main([model if part == "MODEL" else part for part in arguments.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err and "error: " in printed.err and not printed.out


@pytest.mark.parametrize(("rank", "speaks"), [("0", True), ("1", False)])
def test_under_a_launcher_one_process_speaks_and_all_report_errors(rank, speaks, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("LOCAL_RANK", rank)
    assert main(f"spectrum --dataset_name dead-leaves --resolution 8 --output_dir {tmp_path}".split()) == 0
    said = capsys.readouterr().err
    assert ("Reading the data" in said, "Data: dead-leaves" in said) == (speaks, speaks)
    assert main(["sample", "bundled:none"]) == 1 and "error:" in capsys.readouterr().err
