import gzip
import io
import struct
import tarfile
import zipfile

import datasets
import numpy as np
import pytest
import torch
from PIL import Image

from flicker_diffusers.data import DataSettings, MissingSplitError, load_images

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 32, 32, 3), dtype=np.uint8)
LABELS = [0, 0, 1, 1]
NAMES = ["chat noir", "écureuil"]


def read_all(dataset):
    images, labels = dataset.read(range(len(dataset)))
    return ((images + 1) * 127.5).round().permute(0, 2, 3, 1).numpy(), labels.tolist()


def write_folder(root):
    for index, label in enumerate(LABELS):
        (root / NAMES[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(PIXELS[index]).save(root / NAMES[label] / f"{index}.PNG")
    for junk in (".DS_Store", "notes.txt", "._0.png", ".hidden/1.png"):
        (root / junk).parent.mkdir(exist_ok=True)
        (root / junk).write_text("not an image")
    return root


def write_zip(root):
    folder = write_folder(root / "source")
    with zipfile.ZipFile(root / "set.zip", "w") as archive:
        for file in folder.rglob("*"):
            archive.write(file, f"photos/{file.relative_to(folder)}")
        archive.writestr("__MACOSX/photos/x.png", "junk")
    return root / "set.zip"


def table():
    features = datasets.Features({"picture": datasets.Image(), "kind": datasets.ClassLabel(names=NAMES)})
    return datasets.Dataset.from_dict({"picture": list(map(Image.fromarray, PIXELS)), "kind": LABELS}, features)


def write_parquet_folder(root):
    table().to_parquet(root / "data" / "train-00000-of-00001.parquet")
    table().select([0]).to_parquet(root / "data" / "test-00000-of-00001.parquet")
    return root


def write_cifar(root):
    rows = b"".join(
        bytes([label]) + image.transpose(2, 0, 1).tobytes() for image, label in zip(PIXELS, LABELS, strict=True)
    )
    with tarfile.open(root / "cifar-10-binary.tar.gz", "w:gz") as archive:
        for name, data in (("data_batch_1.bin", rows), ("test_batch.bin", rows[:3073])):
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return root / "cifar-10-binary.tar.gz"


def written(path, write):
    write(path)
    return path


SOURCES = {
    "folder": write_folder,
    "split folders": lambda root: write_folder(root / "train").parent,
    "zip": write_zip,
    "parquet file": lambda root: written(root / "a.parquet", table().to_parquet),
    "parquet folder": write_parquet_folder,
    "saved": lambda root: written(root / "saved", datasets.DatasetDict(train=table()).save_to_disk),
    "npz": lambda root: written(
        root / "a.npz", lambda p: np.savez_compressed(p, x_train=PIXELS, y_train=LABELS, x_test=PIXELS[:1])
    ),
    "cifar": write_cifar,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_images_and_labels(kind, tmp_path):
    dataset = load_images(SOURCES[kind](tmp_path))
    images, labels = read_all(dataset)
    assert np.array_equal(images, PIXELS) and labels == LABELS and not dataset.skipped
    assert dataset.class_names[:2] == {"npz": ["0", "1"], "cifar": ["airplane", "automobile"]}.get(kind, NAMES)


@pytest.mark.parametrize("kind", ["parquet folder", "npz", "cifar"])
def test_the_test_split_is_kept_apart(kind, tmp_path):
    source = SOURCES[kind](tmp_path)
    assert len(load_images(source, split="test")) == 1
    with pytest.raises(MissingSplitError, match="test, train"):
        load_images(source, split="validation")


@pytest.mark.parametrize(
    "array",
    [
        PIXELS,
        PIXELS.transpose(0, 3, 1, 2),
        np.asfortranarray(PIXELS),
        PIXELS / 255,
        PIXELS / 127.5 - 1,
        PIXELS.astype("f4"),
        PIXELS.astype(int),
        (PIXELS * np.uint16(257)).astype(">u2"),
    ],
)
def test_array_layouts_and_scales(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(read_all(load_images(tmp_path / "a.npy"))[0], PIXELS)


def test_idx_files_give_a_gray_set(tmp_path):
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(
        gzip.compress(struct.pack(">4I", 0x803, 4, 32, 32) + PIXELS[..., 0].tobytes())
    )
    (tmp_path / "train-labels-idx1-ubyte.gz").write_bytes(gzip.compress(struct.pack(">2I", 0x801, 4) + bytes(LABELS)))
    images, labels = read_all(load_images(tmp_path))
    assert np.array_equal(images, PIXELS[..., :1]) and labels == LABELS


def test_a_changed_file_is_read_again(tmp_path):
    before = load_images(write_folder(tmp_path))
    Image.fromarray(PIXELS[3]).save(tmp_path / NAMES[0] / "0.PNG")
    assert load_images(tmp_path).fingerprint != before.fingerprint


def test_dead_leaves_are_repeatable_and_split(tmp_path):
    first, again = (
        load_images(DataSettings(dataset_name="dead-leaves", cache_dir=str(tmp_path / n)), 8, "test") for n in "ab"
    )
    assert first.fingerprint == again.fingerprint and first.class_names == ["discs", "squares"]
    assert not torch.equal(first.read([0])[0], load_images("dead-leaves", 8).read([0])[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda root: root, "holds no images"),
        (lambda root: root / "missing", "does not exist"),
        (lambda root: "nobody/nothing", "could not be loaded from the Hub.*dead-leaves"),
        (lambda root: written(root / "a.zip", lambda p: p.write_text("x")), "damaged"),
        (lambda root: written(root / "a.npy", lambda p: np.save(p, PIXELS[:0])), "holds nothing that can be read"),
        (lambda root: written(root / "a.npy", lambda p: np.save(p, PIXELS / 50 - 2)), "run from -2 to"),
        (lambda root: written(root / "a.npy", lambda p: np.save(p, PIXELS.ravel())), "has the shape"),
        (lambda root: written(root / "a.npz", lambda p: np.savez(p, a=PIXELS, b=PIXELS)), "--image_column"),
        (lambda root: DataSettings(dataset_name=str(write_parquet_folder(root)), image_column="x"), "picture, kind"),
    ],
)
def test_unusable_sources_are_errors_that_name_the_cause(make, message, tmp_path):
    with pytest.raises((ValueError, OSError), match=message):
        load_images(make(tmp_path))


def test_a_class_called_train_is_not_taken_for_a_split(tmp_path):
    (write_folder(tmp_path) / NAMES[0]).rename(tmp_path / "train")
    dataset = load_images(tmp_path)
    assert (len(dataset), dataset.class_names) == (4, ["train", NAMES[1]])
