import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from flicker_diffusers.data import load_images

RGB = np.random.default_rng(0).integers(0, 256, (6, 8, 3), dtype=np.uint8)


def load_one(folder, resolution=None):
    return ((load_images(folder, resolution).read([0])[0][0].double() + 1) / 2).permute(1, 2, 0).numpy()


def png(width, height, color_type, rows):
    """A 16-bit PNG; Pillow cannot write color ones."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", width, height, 16, color_type, 0, 0, 0)
    data = b"".join(b"\0" + row.tobytes() for row in rows)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(data)) + chunk(b"IEND", b"")


@pytest.mark.parametrize(
    ("mode", "name"), [("P", "a.gif"), ("CMYK", "a.TIF"), ("RGBA", "a.png"), ("L", "a.bmp"), ("1", "a.png")]
)
def test_color_modes(mode, name, tmp_path):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / name)
    assert np.allclose(
        load_one(tmp_path), np.atleast_3d(image.convert("L" if mode in "L1" else "RGB")) / 255, atol=1e-6
    )


def test_transparency_is_laid_over_white(tmp_path):
    Image.new("RGBA", (2, 2), (0, 0, 255, 51)).save(tmp_path / "a.png")
    assert np.allclose(load_one(tmp_path), [0.8, 0.8, 1], atol=1e-6)


@pytest.mark.parametrize(("color_type", "channels", "alpha"), [(0, 1, 0), (2, 3, 0), (4, 1, 1), (6, 3, 1)])
def test_sixteen_bits_are_kept(color_type, channels, alpha, tmp_path):
    values = np.random.default_rng(0).integers(0, 65536, (6, 8, channels + alpha)).astype(">u2")
    values[..., channels:] = 65535
    (tmp_path / "a.png").write_bytes(png(8, 6, color_type, values))
    assert np.array_equal((load_one(tmp_path) * 65535).round(), values[..., :channels])


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(RGB).save(tmp_path / "a.png", exif=exif)
    assert np.allclose(load_one(tmp_path), np.rot90(RGB, -1) / 255, atol=1e-6)


def test_mixed_sizes_and_modes_make_one_color_set_without_stretching(tmp_path):
    wide = np.zeros((20, 80), dtype=np.uint8)
    wide[:, :10] = 255
    Image.fromarray(wide).save(tmp_path / "a.png")
    Image.fromarray(RGB).save(tmp_path / "b.jpg")
    dataset = load_images(tmp_path, "4x8")
    assert dataset.shape == (3, 4, 8)
    assert (dataset.read([0])[0] == -1).all() and (dataset.read([0], np.zeros(1))[0][..., 0] == 1).all()


def test_a_broken_image_is_skipped_and_named_on_every_load(tmp_path, caplog):
    Image.fromarray(RGB).save(tmp_path / "good.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "good.png").read_bytes()[:90])
    (tmp_path / "empty.jpg").touch()
    for _ in range(2):
        caplog.clear()
        assert len(load_images(tmp_path)) == 1
        assert "cut.png" in caplog.text and "empty.jpg" in caplog.text


def test_limits_are_refused_before_decoding(tmp_path):
    (tmp_path / "huge.png").write_bytes(png(20_000, 20_000, 0, []))
    with pytest.raises(ValueError, match=r"huge\.png has 20000×20000 pixels"):
        load_images(tmp_path)
    for resolution in (5000, 0, "-8", "big", "1x2x3"):
        with pytest.raises(ValueError, match="from 1 to 4096"):
            load_images(tmp_path, resolution)
