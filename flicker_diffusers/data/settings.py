"""The options that name a data set, shared by every subcommand."""

from dataclasses import dataclass
from typing import Any, Literal

__all__ = ["DataSettings"]


@dataclass(frozen=True, kw_only=True)
class DataSettings:
    """Which data to read, and how. Each field is also a flag of the commands."""

    dataset_name: str | None = None
    """A Hub id; a folder or archive of pictures, sounds or volumes; parquet, .npy, .npz or IDX files; CIFAR-10's
    binary archive; or `dead-leaves` (generated, offline)."""
    train_data_dir: str | None = None
    """A folder of images, whose subfolders are classes. An alternative to --dataset_name."""
    dataset_config_name: str | None = None
    """The configuration of a Hub data set that has several, or the subfolder that holds one."""
    image_column: str | None = None
    """The column, array or WebDataset field that holds the images. Detected by default."""
    label_column: str | None = None
    """The column, array or WebDataset field that holds the labels. Detected by default."""
    cache_dir: str | None = None
    """Where downloads and decoded images are kept. By default under HF_HOME."""
    value_range: tuple[float, ...] | Literal["auto"] | None = None
    """The values that become -1 and 1: two numbers, two for each channel, or `auto` to measure them."""
    layout: str | None = None
    """The axes of an array, such as NHWC, NCHW, NCL for series or NDHW for volumes and clips. Guessed by default."""
    frames: Literal["all", "first", "channels", "volume"] | None = None
    """What the pages of a stack or the frames of an animation become. By default each is an image."""
    keep_alpha: bool = False
    """Keep transparency as a channel. By default it is laid over white."""
    sample_rate: int | None = None
    """Sounds are resampled to this rate. By default to the most common one."""
    encoding: str | None = None
    """Of metadata files and zip names that are not Unicode, such as cp1251 or shift_jis."""
    max_images: int | None = None
    """Use a random subset of this size. A Hub data set is streamed, and gives its first ones."""
    read_own_outputs: bool = False
    """Also read the samples and plots that this package wrote."""

    @property
    def source(self) -> str:
        if self.dataset_name and self.train_data_dir:
            raise ValueError(
                f"Got both --dataset_name {self.dataset_name} and --train_data_dir {self.train_data_dir}. Pass one."
            )
        name = self.dataset_name or self.train_data_dir
        if not name:
            raise ValueError("No data set was named. Pass --dataset_name or --train_data_dir.")
        return name

    def data_options(self) -> dict[str, Any]:
        """The data options alone, also of a subclass that has more.

        Returns:
            The fields of `DataSettings`, by name.
        """
        return {name: getattr(self, name) for name in DataSettings.__dataclass_fields__}
