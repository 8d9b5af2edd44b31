"""Train Flicker-DDPM on CIFAR-10. It takes every flag of `flicker-diffusers train`.

    accelerate launch examples/train_cifar10.py --output_dir out                # the paper's recipe, for a GPU
    accelerate launch examples/train_cifar10.py --preset tiny --output_dir out  # minutes on a CPU

The data comes from the Hub (uoft-cs/cifar10) unless --dataset_name or --train_data_dir names another set.
"""

import sys

from flicker_diffusers.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
