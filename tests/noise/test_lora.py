"""The noise in the header of a LoRA file."""

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support import stock

from flicker_diffusers import ColoredNoiseGenerator

NAME = "pytorch_lora_weights.safetensors"


def lora(path, **metadata):
    save_file({"a": torch.ones(3).bfloat16()}, path, metadata)
    return path


def test_the_noise_and_its_start_travel_and_the_file_still_loads_in_diffusers(tmp_path, hub):
    peft = pytest.importorskip("peft")
    pipeline, call = stock.build(stock.stable_diffusion)
    config = peft.LoraConfig(r=2, lora_alpha=6, target_modules=["to_q", "conv1"], init_lora_weights=False)
    pipeline.unet.add_adapter(config)
    weights = peft.get_peft_model_state_dict(pipeline.unet)
    pipeline.save_lora_weights(tmp_path, weights, unet_lora_adapter_metadata=config.to_dict())
    noise = ColoredNoiseGenerator(strength=0.2).with_measured_start(torch.randn(8, 4, 8, 8))
    ColoredNoiseGenerator.from_offset(0.1).save_to_lora(tmp_path / NAME)
    noise.save_to_lora(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == [NAME]
    hub.commit_folder("me/lora", tmp_path)
    for source in (tmp_path, tmp_path / NAME, "me/lora"):
        assert ColoredNoiseGenerator.from_lora(source).to_json_string() == noise.to_json_string()
    fresh, _ = stock.build(stock.stable_diffusion)
    fresh.load_lora_weights(tmp_path)
    torch.testing.assert_close(stock.run(fresh, call, 3), stock.run(pipeline, call, 3))


def test_a_failed_write_leaves_the_file(tmp_path, monkeypatch):
    file = lora(tmp_path / "mine.safetensors", title="é")
    before = file.read_bytes()
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr("shutil.copyfileobj", lambda *_: 1 / 0)
        ColoredNoiseGenerator().save_to_lora(file)
    assert file.read_bytes() == before
    ColoredNoiseGenerator().save_to_lora(file)
    assert safe_open(file, "pt").metadata()["title"] == "é" and load_file(file)["a"].tolist() == [1, 1, 1]


@pytest.mark.parametrize(("text", "offset"), [("0.0357", 0.0357), ("None", 0.0), ("0.0", 0.0)])
def test_kohyas_offset_is_read_from_a_repo_with_any_file_name(text, offset, tmp_path, hub):
    unset = {"ss_multires_noise_iterations": "None", "ss_noise_offset_random_strength": "False"}
    lora(tmp_path / "style.safetensors", ss_noise_offset=text, **unset)
    hub.commit_folder(f"me/kohya-{text}", tmp_path)
    config = ColoredNoiseGenerator.from_lora(f"me/kohya-{text}").config
    assert (config.strength, config.offset) == (0, offset)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("ss_multires_noise_iterations", "6"),
        ("ss_adaptive_noise_scale", "0.004"),
        ("ss_noise_offset_random_strength", "True"),
    ],
)
def test_a_setting_that_cannot_be_reproduced_is_named(key, value, tmp_path):
    with pytest.raises(ValueError, match=key):
        ColoredNoiseGenerator.from_lora(lora(tmp_path / NAME, ss_noise_offset="0.1", **{key: value}))


def test_zero_terminal_snr_is_left_to_the_scheduler(tmp_path):
    with pytest.warns(UserWarning, match="ss_zero_terminal_snr"):
        ColoredNoiseGenerator.from_lora(lora(tmp_path / NAME, ss_noise_offset="0.1", ss_zero_terminal_snr="True"))


def test_no_record_no_file_and_another_format_are_clear_errors(tmp_path):
    with pytest.raises(ValueError, match="no record"):
        ColoredNoiseGenerator.from_lora(lora(tmp_path / "a.safetensors"))
    with pytest.raises(FileNotFoundError, match="does not exist"):
        ColoredNoiseGenerator().save_to_lora(tmp_path / NAME)
    (tmp_path / "b.safetensors").write_text("not a model")
    with pytest.raises(ValueError, match="no whole safetensors"):
        ColoredNoiseGenerator().save_to_lora(tmp_path / "b.safetensors")
    with pytest.raises(FileNotFoundError, match="several"):
        ColoredNoiseGenerator.from_lora(tmp_path)


@pytest.mark.parametrize("base", ["flux1", "3-medium", "3-5-large"])
def test_an_offset_that_kohyas_flow_scripts_never_applied_is_white_noise(base, tmp_path):
    noise = ColoredNoiseGenerator.from_lora(lora(tmp_path / NAME, ss_noise_offset="0.1", ss_base_model_version=base))
    white = torch.randn(1, 4, 8, 8)
    torch.testing.assert_close(noise.colorize(white), white)


def test_onetrainers_record_is_read(tmp_path):
    file = lora(tmp_path / NAME, ot_config='{"offset_noise_weight": 0.05, "perturbation_noise_weight": 0.0}')
    assert ColoredNoiseGenerator.from_lora(file).config.offset == 0.05
    with pytest.raises(ValueError, match="perturbation_noise_weight"):
        ColoredNoiseGenerator.from_lora(lora(file, ot_config='{"perturbation_noise_weight": 0.1}'))


@pytest.mark.parametrize("key", ["flicker_diffusers_noise", "ot_config"])
@pytest.mark.parametrize(
    "record",
    ["", "{}", "[1]", '{"strength": "a", "offset_noise_weight": "a"}', "[" * 10**5, " " * 2**25, "9" * 10**5],
    ids=["empty", "no keys", "a list", "mistyped", "nested", "huge", "a huge number"],
)
def test_a_bad_record_names_its_file(key, record, tmp_path):
    with pytest.raises(ValueError, match=NAME):
        ColoredNoiseGenerator.from_lora(lora(tmp_path / NAME, **{key: record}))


def test_saving_keeps_the_files_mode_and_follows_a_link(tmp_path):
    file = lora(tmp_path / "real.safetensors")
    file.chmod(0o640)
    (tmp_path / NAME).symlink_to(file)
    ColoredNoiseGenerator.from_offset(0.1).save_to_lora(tmp_path / NAME)
    assert (tmp_path / NAME).is_symlink() and file.stat().st_mode & 0o777 == 0o640
    assert ColoredNoiseGenerator.from_lora(file).config.offset == 0.1
