"""The Hub's client does its own work: retries, its cache, and the token."""

import os

import pytest
from support.hub import TOKEN
from support.models import small_pipeline

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.cli import main
from flicker_diffusers.data import DataSettings
from flicker_diffusers.data.locations import locate_dataset


@pytest.mark.parametrize("status", [429, 503])
def test_one_refusal_is_outlasted(status, hub, tmp_path):
    pytest.importorskip("huggingface_hub", minversion="1.0")
    small_pipeline().save_pretrained(tmp_path)
    repo = f"me/busy-once-{status}"
    hub.commit_folder(repo, tmp_path)
    sha = hub.commit(f"datasets/{repo}", {"a.txt": b""})
    hub.next_refusals = [status]
    assert FlickerDDPMPipeline.from_pretrained(repo).sample_shape == (3, 8, 8)
    hub.next_refusals = [status]
    assert locate_dataset(DataSettings(dataset_name=repo)) == sha and not hub.next_refusals


def test_a_cached_model_loads_when_the_hub_refuses(hub, tmp_path, monkeypatch):
    small_pipeline().save_pretrained(tmp_path)
    hub.commit_folder("me/cached", tmp_path)
    FlickerDDPMPipeline.from_pretrained("me/cached")
    monkeypatch.setitem(hub.refusals, "me/cached", 401)
    assert FlickerDDPMPipeline.from_pretrained("me/cached").sample_shape == (3, 8, 8)


def test_the_token_goes_with_every_request_and_is_then_gone(hub, tmp_path):
    hub.commit("datasets/me/private-data", {"a.txt": b""})
    hub.authorizations.clear()
    line = f"train --dataset_name me/private-data --hub_token {TOKEN} --output_dir {tmp_path}"
    main(line.split())
    assert set(hub.authorizations) == {f"Bearer {TOKEN}"} and "HF_TOKEN" not in os.environ


def test_evaluate_fails_where_it_cannot_have_its_features(toy, tmp_path, capsys):
    small_pipeline().save_pretrained(tmp_path)
    line = f"evaluate {tmp_path} --dataset_name {toy['dataset_name']} --split train --steps 2 --num_samples 4"
    assert main(line.split()) == 1 and "--features none" in capsys.readouterr().err
