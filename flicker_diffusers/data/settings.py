"""The options that name a data set, shared by every subcommand."""

from dataclasses import dataclass

__all__ = ["DataSettings"]


@dataclass(frozen=True, kw_only=True)
class DataSettings:
    dataset_name: str | None = None
    """A Hub id, a datasets folder, parquet, an image folder, a zip, .npy/.npz, CIFAR-10's binary archive,
    MNIST-style IDX files, or `dead-leaves` (generated, offline)."""
    train_data_dir: str | None = None
    """A folder of images, whose subfolders are classes. An alternative to --dataset_name."""
    dataset_config_name: str | None = None
    """The configuration of a Hub data set that has several."""
    image_column: str | None = None
    """The column or array that holds the images. Detected by default."""
    label_column: str | None = None
    """The column or array that holds the labels. Detected by default."""
    cache_dir: str | None = None
    """Where downloads and decoded images are kept. By default under HF_HOME."""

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
