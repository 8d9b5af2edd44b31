import json
import subprocess
import sys

import diffusers
import pytest
import torch
from huggingface_hub import ModelCard
from safetensors.torch import load_file
from support.hub import TOKEN
from support.models import flags, seeded, small_pipeline, small_unet

from flicker_diffusers import ColoredNoiseGenerator, FlickerDDPMPipeline, FlickerDDPMScheduler
from flicker_diffusers.cli import main


def test_a_pushed_pipeline_loads_the_same_online_and_offline(hub, tmp_path):
    pipeline = small_pipeline(("cat", "dog"), noise_spectrum=torch.rand(8, 8) + 0.1)
    pipeline.push_to_hub("round-trip", token=TOKEN)
    files = hub.snapshot("me/round-trip")[1]
    assert {name.rpartition(".")[2] for name in files} == {"json", "safetensors", "py", "md", "png"}
    card = ModelCard(files["README.md"].decode())
    assert card.data.library_name == "diffusers"
    assert all(text in card.text for text in ("from_pretrained('me/round-trip')", "measured, 8×8", "samples.png"))
    online = FlickerDDPMPipeline.from_pretrained("me/round-trip", cache_dir=tmp_path)
    requests = hub.requests
    offline = FlickerDDPMPipeline.from_pretrained("me/round-trip", cache_dir=tmp_path, local_files_only=True)
    assert hub.requests == requests
    for loaded in (online, offline):
        assert torch.equal(seeded(loaded, class_labels="dog"), seeded(pipeline, class_labels="dog"))


def test_the_generic_loader_works_in_a_fresh_process(hub, tmp_path):
    pipeline = small_pipeline(("cat", "dog"))
    pipeline.push_to_hub("me/generic", token=TOKEN)
    program = (
        "import sys, torch, diffusers, safetensors.torch\n"
        "pipe = diffusers.DiffusionPipeline.from_pretrained('me/generic', trust_remote_code=True)\n"
        "images = pipe(2, 3, torch.Generator().manual_seed(1), 'dog', output_type='pt').images\n"
        "safetensors.torch.save_file({'images': images}, sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "out"], check=True)
    assert torch.equal(load_file(tmp_path / "out")["images"], seeded(pipeline, class_labels="dog"))


def test_our_loader_runs_no_code_from_the_repo(hub, tmp_path):
    pipeline = small_pipeline()
    pipeline.save_pretrained(tmp_path)
    for file in tmp_path.rglob("*.py"):
        file.write_text("raise SystemExit('ran code from the repo')")
    hub.commit_folder("me/with-code", tmp_path)
    for name in ("me/with-code", tmp_path):
        assert torch.equal(seeded(FlickerDDPMPipeline.from_pretrained(name)), seeded(pipeline))


def test_revision_token_dtype_variant_and_overrides(hub):
    small_pipeline(noise_eta=0.3).push_to_hub("me/options", token=TOKEN, private=True)
    first = hub.snapshot("me/options")[0]
    small_pipeline(noise_eta=0.6, unet=small_unet().half()).push_to_hub("me/options", token=TOKEN, variant="fp16")

    def load(**options):
        return FlickerDDPMPipeline.from_pretrained("me/options", token=TOKEN, **options)

    with pytest.raises(OSError, match="pass a token"):
        FlickerDDPMPipeline.from_pretrained("me/options")
    assert (load().scheduler.config.noise_eta, load(revision=first).scheduler.config.noise_eta) == (0.6, 0.3)
    assert torch.equal(load(variant="fp16").unet.conv_in.weight, small_unet().conv_in.weight.half().float())
    assert (
        load(torch_dtype=torch.bfloat16).unet.dtype
        == load(dtype={"unet": torch.bfloat16}).unet.dtype
        == torch.bfloat16
    )
    unet = small_unet()
    scheduler = FlickerDDPMScheduler()
    assert load(unet=unet, scheduler=scheduler).components == {"unet": unet, "scheduler": scheduler}
    with pytest.raises(TypeError, match="Did you mean `revision`"):
        load(revison="main")


@pytest.mark.parametrize("flat", [False, True])
def test_a_stock_ddpm_repo_loads_as_a_swap(hub, tmp_path, flat):
    stock = diffusers.DDPMPipeline(small_unet(), diffusers.DDPMScheduler(variance_type="fixed_large"))
    stock.save_pretrained(tmp_path)
    for file in tmp_path.glob("*/*") if flat else []:
        file.rename(tmp_path / file.name)
    hub.commit_folder(f"me/stock-{flat}", tmp_path)
    loaded = FlickerDDPMPipeline.from_pretrained(f"me/stock-{flat}")
    stock.scheduler = FlickerDDPMScheduler.from_config(stock.scheduler.config)
    assert loaded.scheduler.config.trained_noise == "white"
    assert torch.equal(seeded(loaded), seeded(stock))


def test_a_users_own_card_is_kept_and_their_names_stay_text(hub):
    pipeline = small_pipeline(("<img src=x>", "a`b\n# c"))
    pipeline.push_to_hub("me/cards", token=TOKEN)
    assert "`<img src=x>`, `` a`b # c ``" in hub.snapshot("me/cards")[1]["README.md"].decode()
    hub.commit("me/cards", {"README.md": b"mine"})
    pipeline.push_to_hub("me/cards", token=TOKEN)
    assert hub.snapshot("me/cards")[1]["README.md"] == b"mine"


def test_the_generator_pushes_and_loads_like_a_scheduler(hub):
    ColoredNoiseGenerator(0.7).push_to_hub("me/noise", token=TOKEN)
    assert ColoredNoiseGenerator.from_pretrained("me/noise").config.eta == 0.7


def test_a_failed_push_leaves_the_model_whole_and_the_retry_works(hub, toy, tmp_path, capsys):
    options = {"output_dir": tmp_path, "push_to_hub": True, "hub_model_id": "me/trained", "hub_token": TOKEN}
    command = ["train", *flags(toy | options | {"logger": "tensorboard"})]
    hub.fail_commits = True
    assert main(command) == 1
    printed = "".join(capsys.readouterr())
    assert "saved whole" in printed and "push_to_hub('me/trained'" in printed and "Traceback" not in printed
    hub.fail_commits = False
    assert main([*command, "--resume_from_checkpoint", "latest"]) == 0
    assert torch.equal(*(seeded(FlickerDDPMPipeline.from_pretrained(name)) for name in ("me/trained", tmp_path)))
    pushed = hub.snapshot("me/trained")[1]
    assert b"toy.npz" in pushed["README.md"] and not any("checkpoint" in name for name in pushed)
    written = [
        printed.encode(),
        *pushed.values(),
        *(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()),
    ]
    assert not any(TOKEN.encode() in data for data in written)


@pytest.mark.parametrize("file", ["model_index.json", "scheduler/scheduler_config.json"])
def test_a_newer_format_asks_for_an_upgrade(tmp_path, file):
    small_pipeline().save_pretrained(tmp_path)
    (tmp_path / file).write_text(
        json.dumps(json.loads((tmp_path / file).read_text()) | {"_flicker_format_version": 99})
    )
    with pytest.raises(ValueError, match="upgrade"):
        FlickerDDPMPipeline.from_pretrained(tmp_path)


def test_a_failed_save_changes_nothing_and_pickles_are_refused(tmp_path, monkeypatch):
    pipeline = small_pipeline()
    pipeline.save_pretrained(tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    other = small_pipeline(noise_eta=0.9)
    monkeypatch.setattr(other.unet, "save_pretrained", lambda *_, **__: open("/nonexistent/file"))  # noqa: SIM115
    with pytest.raises(OSError):
        other.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="pickle"):
        pipeline.save_pretrained(tmp_path, safe_serialization=False)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == before
