"""Hub data sets, through the real `datasets` client."""

import io
import zipfile

import datasets
import pytest
from PIL import Image

from flicker_diffusers.data import DataSettings, MissingSplitError, load_images


def parquet(count):
    features = datasets.Features({"img": datasets.Image(), "label": datasets.ClassLabel(names=["a", "b"])})
    columns = {"img": [Image.new("L", (8, 8), 100)] * count, "label": [i % 2 for i in range(count)]}
    datasets.Dataset.from_dict(columns, features).to_parquet(stream := io.BytesIO())
    return stream.getvalue()


def zipped(count):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for i in range(count):
            with archive.open(f"{'ab'[i % 2]}/{i}.png", "w") as member:
                Image.new("L", (8, 8), 100).save(member, "png")
    return stream.getvalue()


def test_only_the_needed_split_is_fetched_and_valid_is_validation(hub):
    card = b"---\nconfigs:\n- config_name: default\n  data_files:\n"
    card += b"  - {split: train, path: a.parquet}\n  - {split: valid, path: b.parquet}\n---\n"
    hub.commit("datasets/me/splits", {"README.md": card, "a.parquet": parquet(5), "b.parquet": parquet(3)})
    hub.downloads.clear()
    dataset = load_images("me/splits", split="validation")
    assert (len(dataset), dataset.class_names) == (3, ["a", "b"]) and "a.parquet" not in hub.downloads
    with pytest.raises(MissingSplitError, match="train, valid"):
        load_images("me/splits", split="test")


@pytest.mark.parametrize("limit", [None, 3])
def test_zipped_images(hub, limit):
    hub.commit("datasets/me/zipped", {"train.zip": zipped(4), "test.zip": zipped(2)})
    dataset = load_images(DataSettings(dataset_name="me/zipped", max_images=limit))
    assert (len(dataset), dataset.class_names, dataset.skipped) == (limit or 4, ["a", "b"], [])


def test_a_limit_streams_only_the_first_shard(hub):
    hub.commit("datasets/me/shards", {f"data/train-0000{i}-of-00003.parquet": parquet(80) for i in range(3)})
    hub.downloads.clear()
    assert len(load_images(DataSettings(dataset_name="me/shards", max_images=6))) == 6
    assert "data/train-00002-of-00003.parquet" not in hub.downloads


def test_a_new_commit_is_read_and_an_unreachable_hub_leaves_the_cached_copy(hub, caplog):
    for count in (2, 3):
        hub.commit("datasets/me/changing", {"train.parquet": parquet(count)})
        assert len(load_images("me/changing")) == count
    hub.refusals["datasets/me/changing"] = 503
    assert len(load_images("me/changing")) == 3 and "cached copy" in caplog.text
