import json

import diffusers
import pytest
import torch
from accelerate import Accelerator
from support.models import seeded, small_pipeline, small_unet

from flicker_diffusers import FlickerDDPMPipeline, FlickerFlowMatchScheduler
from flicker_diffusers.cli import main
from flicker_diffusers.data import DataSettings, load_images
from flicker_diffusers.evaluation import Evaluator
from flicker_diffusers.training import DistillationSettings, TrainingSettings, distill, train
from flicker_diffusers.training.distillation._realism import Realism
from flicker_diffusers.training.distillation._teacher import Teacher

WEIGHTS = "unet/diffusion_pytorch_model.safetensors"


def settings_for(toy, folder, **overrides):
    quick = {"max_train_steps": 6, "train_batch_size": 4, "eval_batch_size": 2, "teacher_steps": 4, "logger": "none"}
    return DistillationSettings(**{"dataset_name": toy["dataset_name"]} | quick | overrides, output_dir=str(folder))


def student_of(teacher, toy, folder, **overrides):
    distill(settings_for(toy, folder, **overrides), teacher)
    return FlickerDDPMPipeline.from_pretrained(folder)


TEACHERS = {
    "flicker": lambda: small_pipeline(("a", "b"), predict_white_noise=True),
    "flow": lambda: FlickerDDPMPipeline(small_unet(), FlickerFlowMatchScheduler()),
    "stock": lambda: FlickerDDPMPipeline(small_unet(), diffusers.DDIMScheduler(prediction_type="v_prediction")),
    "learned variance": lambda: FlickerDDPMPipeline(
        small_unet(out_channels=6), diffusers.DDPMScheduler(variance_type="learned_range")
    ),
}


@pytest.mark.parametrize(("kind", "steps"), list(zip(TEACHERS, (2, 1, 4, 2), strict=True)))
def test_any_teacher_becomes_a_student_with_its_own_number_of_calls(kind, steps, toy, tmp_path):
    teacher = TEACHERS[kind]()
    calls = []
    before = seeded(teacher)
    student = student_of(teacher, toy, tmp_path, steps=steps, guidance_scale=2.0 if teacher.class_names else None)
    student.unet.register_forward_pre_hook(lambda _, inputs: calls.append(len(inputs[0])))
    assert seeded(student, None, class_labels="a" if teacher.class_names else None).isfinite().all()
    assert calls == [2] * steps and torch.equal(seeded(teacher), before)
    assert all(parameter.requires_grad for parameter in teacher.unet.parameters())
    assert json.loads((tmp_path / "model_index.json").read_text())["_flicker_format_version"] == (
        3 if teacher.process.prediction == "epsilon" else 2
    )


def test_a_student_refuses_what_it_was_not_made_for(toy, tmp_path):
    student = student_of(TEACHERS["flicker"](), toy, tmp_path, guidance_scale=2.0)
    for options, message in [
        ({"steps": 5}, "distilled for 1 step.*num_inference_steps=5"),
        ({"steps": None, "timesteps": [9]}, "`timesteps`"),
        ({"steps": 1, "guidance_scale": 2, "class_labels": 0}, "guidance 2 folded in"),
    ]:
        with pytest.raises(ValueError, match=message):
            seeded(student, **options)
    for edit in (lambda image: student(image=image), student.invert):
        with pytest.raises(ValueError, match="cannot edit"):
            edit(torch.rand(3, 8, 8))
    with pytest.raises(ValueError, match="already a distilled student"):
        student_of(student, toy, tmp_path / "again")
    student.scheduler = diffusers.DDIMScheduler.from_config(student.scheduler.config)
    with pytest.raises(ValueError, match="keep its scheduler"):
        seeded(student, None)


@pytest.mark.parametrize(("stop", "flags"), [(2, ""), (4, ""), (5, ""), (5, "--realism_weight 2 --matching_decay 1")])
def test_a_resume_in_either_stage_is_bit_identical(stop, flags, toy, tmp_path):
    TEACHERS["flicker"]().save_pretrained(tmp_path / "teacher")
    command = f"""distill {tmp_path / "teacher"} --dataset_name {toy["dataset_name"]} --steps 2 --max_train_steps 7
        --train_batch_size 2 --gradient_accumulation_steps 2 --checkpointing_steps 1 --logger none --eval_batch_size 1
        --guidance_scale 2 --teacher_steps 2 {flags} --output_dir""".split()
    assert main([*command, str(tmp_path / "whole")]) == 0
    resume = ["--resume_from_checkpoint", str(tmp_path / "whole" / f"checkpoint-{stop}")]
    assert main([*command, str(tmp_path / "resumed"), *resume]) == 0
    assert (tmp_path / "resumed" / WEIGHTS).read_bytes() == (tmp_path / "whole" / WEIGHTS).read_bytes()
    config = ["--config", str(tmp_path / "whole" / "train_config.toml")]
    assert main(["distill", *config, "--output_dir", str(tmp_path / "by-config"), *resume]) == 0
    assert (tmp_path / "by-config" / WEIGHTS).read_bytes() == (tmp_path / "whole" / WEIGHTS).read_bytes()
    assert main([*command, str(tmp_path / "other"), *resume, "--steps", "1"]) == 1
    assert main([*command, str(tmp_path / "teacher"), "--overwrite_output_dir"]) == 1


def test_a_flow_trains_and_its_student_beats_its_own_single_call(toy, tmp_path):
    options = {"dataset_name": "dead-leaves", "train_batch_size": 32, "max_train_steps": 150, "learning_rate": 1e-2}
    train(TrainingSettings.from_preset(**toy | options, process="flow", output_dir=str(tmp_path / "teacher")))
    teacher = FlickerDDPMPipeline.from_pretrained(tmp_path / "teacher")
    options |= {"max_train_steps": 120, "learning_rate": 5e-3, "matching_share": 0.1, "mixed_precision": "no"}
    student = student_of(teacher, toy, tmp_path / "student", **options)
    evaluator = Evaluator(load_images("dead-leaves", 8, "test"), "none")
    before, after = (evaluator.evaluate(model, 500, num_inference_steps=1).scores for model in (teacher, student))
    assert isinstance(teacher.scheduler, FlickerFlowMatchScheduler)
    assert after["patch_swd"] < before["patch_swd"] and after["spectrum_error"] < before["spectrum_error"]


@pytest.mark.parametrize("kind", ["flicker", "flow"])
def test_by_default_every_teacher_gets_distribution_matching(kind, toy, tmp_path, caplog):
    caplog.set_level("INFO", "flicker_diffusers")
    distill(settings_for(toy, tmp_path, dry_run=True), TEACHERS[kind]())
    assert "then 2 of distribution matching" in caplog.text


@pytest.mark.parametrize("kind", ["flicker", "flow"])
def test_realism_adds_a_pull_of_the_given_length_that_leads_to_the_real_images(kind, toy, tmp_path):
    dataset = load_images(DataSettings(dataset_name="dead-leaves", max_images=200), 8)
    teacher = Teacher(
        TEACHERS[kind]().as_model(), dataset, settings_for(toy, tmp_path, mixed_precision="no"), Accelerator()
    )
    realism = Realism(teacher, dataset, weight=3, batch_size=100)
    real = dataset.read(range(32))[0]
    images = (real * 0.6 + 0.3).requires_grad_()
    own = torch.randn_like(real)
    loss = (own * images).sum()
    total = realism.added_to(loss, images)
    pull = torch.autograd.grad(total, images)[0] - own
    assert total == loss and float(pull.norm() / own.norm()) == pytest.approx(3, rel=1e-4)
    assert (pull * (images - real)).sum() > 0


def test_realism_alone_needs_four_images(toy, tmp_path):
    with pytest.raises(ValueError, match=r"For --realism_weight, the number of images .* 4"):
        student_of(TEACHERS["flow"](), toy, tmp_path, realism_weight=1.0, max_images=3)
    assert student_of(TEACHERS["flow"](), toy, tmp_path, max_images=3).config.distillation


def test_realism_needs_two_samples_a_batch(toy, tmp_path):
    with pytest.raises(ValueError, match="--train_batch_size to 2 or more"):
        student_of(TEACHERS["flow"](), toy, tmp_path, realism_weight=1.0, train_batch_size=1)


@pytest.mark.parametrize(("decay", "shares"), [(0.0, [1, 1, 1, 1]), (0.1, [1, 1, 2 / 2.4, 1 / 2.4])])
def test_the_matching_rate_falls_in_its_last_share(decay, shares, toy, tmp_path):
    options = {"max_train_steps": 24, "matching_share": 1.0, "matching_decay": decay, "logging_steps": 1}
    student_of(TEACHERS["flow"](), toy, tmp_path, **options)
    records = map(json.loads, (tmp_path / "metrics.jsonl").read_text().splitlines())
    assert [record["lr"] / 1e-4 for record in records][-4:] == pytest.approx(shares)
