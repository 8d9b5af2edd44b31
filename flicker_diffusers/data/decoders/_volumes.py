"""NIfTI files to arrays (D, H, W, 1)."""

import gzip
from collections.abc import Iterator

import numpy as np

from ..records import UnusableError

_NIFTI_2_HEADER = 540


def decode(data: bytes) -> Iterator[np.ndarray]:
    """Each volume of a file: axial slices from the bottom up, with the front at the top."""
    try:
        import nibabel
    except ImportError:
        raise UnusableError("NIfTI needs a decoder: install flicker-diffusers[nifti]") from None
    data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    is_second = _NIFTI_2_HEADER in (int.from_bytes(data[:4], "little"), int.from_bytes(data[:4], "big"))
    image = nibabel.as_closest_canonical((nibabel.Nifti2Image if is_second else nibabel.Nifti1Image).from_bytes(data))
    values = np.asarray(image.dataobj)
    for volume in np.moveaxis(values.reshape(*values.shape[:3], -1), -1, 0):
        yield volume.T[:, ::-1, :, None]
