"""Table II of arXiv 2606.03393: white and Flicker models at four values of T. It needs a GPU and the `fid` extra.

It resumes where it stopped, and saves each score as evaluation.json beside its model.
"""

import itertools

import tyro

from flicker_diffusers.cli import main


def paper_table(
    dataset_name: str = "uoft-cs/cifar10",
    output_dir: str = "runs/paper",
    steps: tuple[int, ...] = (100, 150, 200, 500),
    train_flags: str = "--preset paper",
    evaluate_flags: str = "--features inception --num_samples 10000",
) -> None:
    for count, eta in itertools.product(steps, ("none", "0.2")):
        folder, data = f"{output_dir}/T{count}-eta-{eta}", ["--dataset_name", dataset_name]
        noise = (
            f"--ddpm_num_steps {count} --noise_eta {eta} --resume_from_checkpoint latest --checkpoints_total_limit 2"
        )
        status = main(["train", *data, "--output_dir", folder, *noise.split(), *train_flags.split()])
        print(f"T = {count}, eta = {eta}")
        status = status or main(
            ["evaluate", folder, *data, "--output", f"{folder}/evaluation.json", *evaluate_flags.split()]
        )
        if status:
            raise SystemExit(status)


if __name__ == "__main__":
    tyro.cli(paper_table, use_underscores=True, description=__doc__)
