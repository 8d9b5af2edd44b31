"""How people keep their files. The metadata and archive readers also get seeded random cases."""

import csv
import gzip
import io
import json
import random
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from flicker_diffusers.cli import main
from flicker_diffusers.data import DataSettings, MissingSplitError, load_images

NAMES = ["cat", "a, b", 'say "hi"', "x;y", "écureuil", "猫", "NA", "None", "=1+1", "03", "кошка"]


def png(shade):
    Image.new("L", (8, 8), 50 + shade).save(stream := io.BytesIO(), "png")
    return stream.getvalue()


def write(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def contents(path, split="train", **options):
    """The label of each shade."""
    dataset = load_images(DataSettings(dataset_name=str(path), **options), split=split)
    images, labels = dataset.read(range(len(dataset)))
    shades = ((images[:, 0, 0, 0] + 1) * 127.5 - 50).round().int().tolist()
    assert len(set(shades)) == len(shades)
    return {shade: [*dataset.class_names, None][label] for shade, label in zip(shades, labels, strict=True)}


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return path
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("training_set/{}", "test_set/{}"),
        ("data/Train/{}", "data/Testing/{}"),
        ("{}/train", "{}/test"),
        ("seg_train/seg_train/{}", "seg_test/seg_test/{}"),
        ("train/images/{}", "test/images/{}"),
        ("TrainData/{}", "TestData/{}"),
        ("trainset/{}", "testset/{}"),
        ("train2017/{}", "test2017/{}"),
        ("{}", "test/{}"),
    ],
)
def test_test_images_are_never_trained_on(train, test, tmp_path):
    folders = [pattern.format(name) for pattern in (train, test) for name in ("cat", "dog")]
    write(tmp_path, {f"{folder}/{i}.png": png(i) for i, folder in enumerate(folders)})
    assert contents(tmp_path) == {0: "cat", 1: "dog"} and contents(tmp_path, "test") == {2: "cat", 3: "dog"}


def test_classes_that_only_sound_like_splits_stay_classes(tmp_path):
    names = ["bullet_train", "test_tube", "valley"]
    assert contents(write(tmp_path, {f"{name}/a.png": png(i) for i, name in enumerate(names)})) == dict(
        enumerate(names)
    )
    with pytest.raises(MissingSplitError, match="name their own folder"):
        contents(write(tmp_path / "held", {"test/cat/a.png": png(0)}))
    assert contents(tmp_path / "held" / "test") == {0: "cat"}


@pytest.mark.parametrize("seed", range(40))
def test_metadata_gives_its_labels_however_it_was_saved(seed, tmp_path):
    rng = random.Random(seed)
    labels = {i: rng.choice([*NAMES, None]) for i in range(6)} | {6: "cat"}
    write(tmp_path, {f"my photos/é{i}.png": png(i) for i in labels})
    path = rng.choice(
        ["my photos/é{}.png", "./my\xa0photos/é{}.png", "my photos\\é{}.png", "é{}", "my photos/e\u0301{}.png"]
    )
    header = rng.choice([["file_name", "label"], ["Filename", "Label"], ["file_name", "class"]])
    rows = [[path.format(i), label] for i, label in rng.sample(list(labels.items()), len(labels))]
    kind = rng.choice(["csv", "csv", "jsonl", "parquet"])
    text = io.StringIO()
    if kind == "csv":
        options = {"delimiter": rng.choice(",;\t"), "lineterminator": rng.choice(["\n", "\r\n", "\r"])}
        writer = csv.writer(text, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), **options)
        writer.writerows([["My pets", ""], []] * rng.randrange(2) + [header, *rows, ["", ""]])
    records = [dict(zip(header, row, strict=True)) for row in rows]
    text.writelines(json.dumps(record, ensure_ascii=seed % 2) + "\r\n" for record in records if kind == "jsonl")
    (tmp_path / f"metadata.{kind}").write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    if kind == "parquet":
        pq.write_table(pa.Table.from_pylist(records), tmp_path / "metadata.parquet")
    assert contents(tmp_path) == labels


def test_a_code_page_is_announced_and_bad_rows_are_named(tmp_path, caplog):
    write(tmp_path, {"a.png": png(0), "metadata.csv": "file_name;label\na.png;кот\ngone.png;x".encode("cp1251")})
    assert contents(tmp_path) != {0: "кот"} and "--encoding" in caplog.text and "gone.png" in caplog.text
    assert contents(tmp_path, encoding="cp1251") == {0: "кот"}
    for text, message in [("file_name,label\na.png,1,2", "Line 2"), ("file_name,label\na.png,1\na.png,2", "twice")]:
        with pytest.raises(ValueError, match=message):
            contents(write(tmp_path, {"metadata.csv": text.encode()}))


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([True, False, True], ["True", "False", "True"]),
        ([-1, 1, 1], ["-1", "1", "1"]),
        ([0, -1, 10], ["0", None, "10"]),
        ([2.0, np.nan, 10.0], ["2", None, "10"]),
        (np.eye(3)[[2, 0, 0]], ["2", "0", "0"]),
        ([b"a", "é".encode(), b"a"], ["a", "é", "a"]),
    ],
)
def test_unusual_label_values(labels, names, tmp_path):
    np.savez(tmp_path / "a.npz", images=np.arange(50, 53, dtype="u1").repeat(64).reshape(3, 8, 8), labels=labels)
    assert contents(tmp_path / "a.npz") == dict(enumerate(names))


@pytest.mark.parametrize("seed", range(18))
def test_an_archive_reads_as_its_unpacked_folder(seed, tmp_path):
    rng = random.Random(seed)
    top = ["", "./", "photos/"][seed % 3]
    folders = [
        "train/cat",
        "train/猫",
        "test/cat",
        *(f"{rng.choice(['train', 'val'])}/{rng.choice(NAMES)}" for _ in range(9)),
    ]
    files = {f"{top}{folder}/{i}.png": png(i) for i, folder in enumerate(folders)} | {f"{top}._x.png": b"junk"}
    shuffled = dict(rng.sample(list(files.items()), len(files)))
    archive = pack(tmp_path / ["a.zip", "a.tar", "a.tar.gz"][seed // 3 % 3], shuffled)
    for split in ("train", "test"):
        expected = {i: folder.partition("/")[2] for i, folder in enumerate(folders) if folder.startswith(split)}
        assert contents(archive, split) == contents(write(tmp_path / "loose", files), split) == expected


def test_webdataset_shards(tmp_path):
    for shard, numbers in {"train-000.tar": (0, 1), "train-001.tar": (2,), "test-000.tar": (3,)}.items():
        fields = {
            i: {"png": png(i), "mask.png": png(9 + i), "cls": b"%d" % (i % 2), "json": b'{"pet": "cat"}'}
            for i in numbers
        }
        pack(tmp_path / shard, {f"{i - numbers[0]}.{name}": data for i in numbers for name, data in fields[i].items()})
    assert contents(tmp_path) == {0: "0", 1: "1", 2: "0"}
    assert contents(tmp_path, "test", label_column="pet", image_column="mask.png") == {12: "cat"}


@pytest.mark.parametrize("how", ["unflagged", "beside", "legacy"])
def test_zip_names_in_other_scripts(how, tmp_path):
    name = "кот/a.png"
    raw = name.encode("utf-8" if how == "unflagged" else "cp866")
    info = zipfile.ZipInfo("X" * len(raw))
    if how == "beside":
        info.extra = struct.pack("<HHBI", 0x7075, 5 + len(name.encode()), 1, zlib.crc32(raw)) + name.encode()
    path = pack(tmp_path / "a.zip", {info: png(0)})
    path.write_bytes(path.read_bytes().replace(b"X" * len(raw), raw))
    assert contents(path, encoding="cp866" if how == "legacy" else None) == {0: "кот"}


def test_idx_files_as_they_are_distributed(tmp_path):
    def images(shade):
        return struct.pack(">4I", 0x803, 1, 8, 8) + bytes([50 + shade] * 64)

    label = struct.pack(">2IB", 0x801, 1, 7)
    files = {"raw/train-images.idx3-ubyte": images(0), "raw/train-labels.idx1-ubyte": label}
    files |= {"t10k-images-idx3-ubyte.gz": images(1), "t10k-labels-idx1-ubyte": gzip.compress(label)}
    for source in (write(tmp_path / "loose", files), pack(tmp_path / "a.zip", files)):
        assert contents(source) == {0: "7"} and contents(source, "test") == {1: "7"}
    with pytest.raises(ValueError, match="--dataset_config_name"):
        contents(write(tmp_path / "loose", {"emnist-digits-train-images-idx3-ubyte": images(2)}))
    assert contents(tmp_path / "loose", dataset_config_name="digits") == {2: None}


def test_a_stray_table_and_our_own_outputs_are_no_data(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(write(tmp_path, {"a.png": png(0), "b.png": png(1)}))
    pq.write_table(pa.table({"score": [1, 2, 3]}), "scores.parquet")
    assert main(["sample", "--num_images", "1", "--steps", "1", "--output", "grid.bmp", "--output_dir", "made"]) == 0
    assert contents(".") == {0: None, 1: None} and "scores.parquet" in caplog.text
    assert len(load_images(DataSettings(train_data_dir="made", read_own_outputs=True))) == 1


def test_the_cache_is_listed_and_cleared(tmp_path, capsys):
    contents(write(tmp_path / "pets", {"a.png": png(0)}), cache_dir=str(tmp_path))
    mine = write(tmp_path / "flicker-diffusers" / "images", {"notes.txt": b"mine"})
    assert main(["cache", "--cache_dir", str(tmp_path)]) == 0 and "pets, train: 1 of 1x8x8" in capsys.readouterr().out
    assert main(["cache", "clear", "--cache_dir", str(tmp_path)]) == 0
    assert [path.name for path in mine.iterdir()] == ["notes.txt"]
