"""The parts of the benchmarks that decide what a figure means."""

import csv
import dataclasses
import importlib
import itertools
import json
import runpy
import sys

import numpy as np
import pytest
import torch
from support.gaussian import data_covariance, ideal_denoiser, kernel
from support.models import ROOT

from flicker_diffusers import (
    ColoredNoiseGenerator,
    FlickerDDPMPipeline,
    FlickerDDPMScheduler,
    FlickerFlowMatchScheduler,
)
from flicker_diffusers.data import load_images
from flicker_diffusers.evaluation import Evaluation, Evaluator, compare
from flicker_diffusers.evaluation.named_samplers import SamplerSpec

pytest.importorskip("sklearn")
BENCHMARKS = ROOT / "benchmarks"
sys.path.append(str(BENCHMARKS))
mixtures, recipes, scoring, statistics, tables = (
    importlib.import_module(f"study_{name}") for name in ("mixture", "recipes", "scoring", "statistics", "tables")
)
judges, recognition, resumable, study = map(
    importlib.import_module, ("harness.judges", "recognition", "harness.resumable", "study")
)
start_leak = importlib.import_module("start_leak")


# training_speed.py runs as it is imported.
@pytest.mark.parametrize("name", sorted({path.stem for path in BENCHMARKS.glob("*.py")} - {"training_speed"}))
def test_a_benchmark_imports_without_working_and_a_script_shows_its_own_command(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    file = BENCHMARKS / f"{name}.py"
    summary = runpy.run_path(str(file))["__doc__"]
    assert summary and not capsys.readouterr().out and not list(tmp_path.iterdir())
    is_script = '__name__ == "__main__"' in file.read_text("utf-8")
    assert (f"python benchmarks/{name}.py" in summary) == is_script


def two_components():
    covariance = data_covariance()
    means = torch.tensor([-0.3, 0.4]).double().view(2, 1, 1, 1).repeat(1, 1, 4, 4)
    return mixtures.Mixture(torch.tensor([0.3, 0.7]).double(), means, torch.stack([covariance, covariance / 3]))


@pytest.mark.parametrize("eta", [None, 0.2])
@pytest.mark.parametrize("kind", [FlickerDDPMScheduler, FlickerFlowMatchScheduler])
def test_the_mixtures_denoiser_is_the_posterior_mean(kind, eta):
    mixture = two_components()
    scheduler = kind(noise_eta=eta)
    timestep = 120
    noise = torch.eye(16).double() if eta is None else kernel(eta, 4, 4)
    level = scheduler.process.level(timestep)
    sample = scheduler.process.add_noise(mixture.draw(20, 0), torch.randn(20, 1, 4, 4), timestep)
    outputs = []
    log_shares = []
    for weight, mean, covariance in zip(*vars(mixture).values(), strict=True):
        outputs.append(ideal_denoiser(scheduler, covariance, noise, mean=mean.flatten())(sample, timestep).sample)
        marginal = level.signal * mean.flatten(), level.signal**2 * covariance + level.noise**2 * noise
        log_shares.append(weight.log() + torch.distributions.MultivariateNormal(*marginal).log_prob(sample.flatten(1)))
    expected = (torch.stack(log_shares).softmax(0).view(2, -1, 1, 1, 1) * torch.stack(outputs)).sum(0)
    actual = mixtures.ExactDenoiser(mixture, scheduler.process)(sample, timestep).sample
    assert torch.allclose(actual.double(), expected, atol=1e-3)


def test_a_mixture_is_recovered_from_its_own_draws():
    mixture = two_components()
    mixture.means.mul_(5)
    fitted = mixtures.Mixture.fit(mixture.draw(8000, 0), 2)
    order = fitted.weights.argsort()
    for name, expected in vars(mixture).items():
        assert torch.allclose(getattr(fitted, name)[order], expected, atol=0.04)


def cell(name, noise, calls, *distances):
    def evaluation(distance):
        scores = {"frechet_distance": distance, "spectrum_error": 0.1, "patch_swd": 5.0}
        return Evaluation(scores, "features", 10, "data", "test", 10, network_calls=calls, precision=0.9, recall=0.5)

    recipe = recipes.Recipe(name, noise, (), (), (calls,))
    return scoring.Cell(recipe, calls, noise, name, dict(enumerate(map(evaluation, distances))))


def test_intervals_that_overlap_are_a_tie():
    white = statistics.Interval.of([9, 10, 11])
    assert f"{white:.2f}" == "10.00 ± 2.48"
    verdicts = [statistics.winner(white, statistics.Interval.of([x - 1, x, x + 1])) for x in (5, 6, 14, 15)]
    assert verdicts == ["colored", "tie", "tie", "white"]
    assert statistics.winner(white, statistics.Interval.of([1])) == ""


def test_a_speed_up_is_split_by_the_fewest_calls_that_reach_the_bar():
    cells = [
        *(cell(recipes.STOCK, "white", calls, distance) for calls, distance in ((50, 120), (150, 100), (1000, 101))),
        cell(recipes.DDPM, "white", 50, 99),
        cell(recipes.SOLVER, "white", 10, 90),
        cell(recipes.FITTED, "white", 5, 98),
        cell(recipes.CALIBRATED, "white", 3, 110),
        cell(recipes.CALIBRATED, "colored", 2, 95),
    ]
    by_solver, by_stock = tables.speedups(cells).splitlines()[2:]
    assert by_stock.endswith("100 | 150 | 50 (3×) | 10 (5×) | 5 (2×) | 5 (1×) | 2 (2.5×) | 75× |")
    assert by_solver.endswith("90 | never | never | 10 | 10 (1×) | 10 (1×) | never |  |")


def test_a_tie_with_the_baseline_counts_for_either_noise_and_for_the_baseline_itself():
    cells = [
        cell(recipes.STOCK, "white", 150, 93, 100, 107),
        cell(recipes.STOCK, "white", 1000, 92, 99, 106),
        cell(recipes.SOLVER, "white", 3, 160, 161, 162),
        cell(recipes.SOLVER, "white", 5, 104, 105, 106),
        cell(recipes.CALIBRATED, "colored", 5, 94, 96, 98),
    ]
    by_stock = tables.speedups(cells).splitlines()[3]
    assert by_stock.endswith("99 ± 17 | 150 | 150 (1×) | 5 (30×) | 5 (1×) | 5 (1×) | 5 (1×) | 30× |")


def test_the_results_file_has_one_line_for_each_seed():
    twice = [cell(recipes.STOCK, "white", 5, 30.0, 40.0)] * 2
    first, second = csv.DictReader(tables.as_csv({"fashion": twice}).splitlines())
    assert (
        ",".join(first) == "model,sampler,calls,seed,frechet_distance,spectrum_error,patch_swd,regime,precision,recall"
    )
    assert (second["seed"], second["frechet_distance"], second["regime"]) == ("1", "40", "fashion")


@pytest.fixture(scope="module")
def regime(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regime")
    return importlib.import_module("study_regimes").Perfect("mixture", "", "dead-leaves", folder, 1, draws=40)


@pytest.mark.parametrize("model", ["flicker", "white-flow"])
def test_the_studys_fit_is_made_once_and_takes_its_calls(regime, model, monkeypatch):
    first = regime.fitted_model(model, 0, 3)
    monkeypatch.setattr(type(first.scheduler), "fit", None)
    assert regime.fitted_model(model, 0, 3).scheduler.verdicts[3] == first.scheduler.verdicts[3]
    recipe = recipes.Recipe(recipes.FITTED, "white", (model,), ("fitted",), (3,))
    (scored,) = scoring.Scorer(regime, 20, "efficientnet").cells([recipe], seeds=[0])
    assert scored.calls == 3


def test_every_stock_solver_of_the_study_runs(regime):
    (recipe,) = (one for one in recipes.main_recipes(regime) if (one.name, one.noise) == (recipes.SOLVER, "colored"))
    model = regime.model("flicker", 0).as_model()
    for name in recipe.samplers:
        pipeline, options = SamplerSpec.parse(name.replace("noclip", "clip")).prepare(model, 5)
        assert pipeline(output_type="latent", show_progress=False, **options).images.isfinite().all()


def test_a_candidate_that_cannot_run_loses_the_search(regime, capsys):
    recipe = recipes.Recipe("either", "white", ("white-150",), ("flow", "ddpm"), (2,))
    (chosen,) = scoring.Scorer(regime, 20, "efficientnet").cells([recipe], seeds=[0])
    assert chosen.sampler == "ddpm" and "left out white-150, flow, 2" in capsys.readouterr().out


def test_candidates_with_one_score_share_a_place_among_the_finalists():
    scores = {"worst": 9.0, "best": 1.0, "its twin": 1.000001, "failed": np.inf, "second": 1.01}
    assert scoring.best_distinct(scores, 3) == ["best", "second", "worst"]


def test_only_the_finalists_of_the_screen_get_the_whole_search(regime, monkeypatch):
    counts = []

    def counted(*arguments, num_samples, **options):
        counts.append(num_samples)
        return compare(*arguments, num_samples=num_samples, **options)

    monkeypatch.setattr(scoring, "compare", counted)
    recipe = recipes.Recipe("any", "white", ("white-150",), ("flow", "ddpm", "ddim", "ddim:trailing"), (2,))
    (chosen,) = scoring.Scorer(regime, 32, "efficientnet", finalists=2).cells([recipe], seeds=[0])
    assert counts == [4, 4, 4, 4, 16, 16, 32]
    assert chosen.sampler != "flow"


def test_a_second_judge_scores_the_chosen_samples(regime):
    scorer = scoring.Scorer(regime, 20, "efficientnet")
    recipe = recipes.Recipe("either", "white", ("white-150",), ("ddim", "ddpm"), (2,))
    (cell,) = scorer.cells([recipe], seeds=[0, 1])
    again = scorer.rescored(cell, Evaluator(regime.test, "none"))
    assert again.values("patch_swd") == cell.values("patch_swd")
    assert again.sampler == cell.sampler and again.evaluations[1].extractor == "none"


def test_the_judges_score_what_compare_scores_and_only_once(regime, tmp_path, monkeypatch):
    monkeypatch.setattr(judges, "Evaluator", lambda real, _, **options: Evaluator(real, "efficientnet", **options))
    model = regime.model("white-1000", 0)
    panel = judges.Judges(regime.test, tmp_path / "scores", num_samples=8, max_reference=40)
    intervals = panel.intervals(model, "swap:leading", 2)
    rows = [
        compare({"white": model}, ["swap:leading"], [2], panel.second, tmp_path, num_samples=8, seed=seed)[0]
        for seed in scoring.SEEDS
    ]
    assert intervals["EfficientNet"].mean == pytest.approx(np.mean([row.score() for row in rows]))
    rescheduled = FlickerDDPMPipeline(model.unet, model.scheduler.from_config(model.scheduler.config, beta_end=0.01))
    assert panel.intervals(rescheduled, "swap:leading", 2) != intervals
    monkeypatch.setattr(judges, "draw", None)
    assert panel.intervals(model, "swap:leading", 2) == intervals


@pytest.fixture(scope="module")
def lora_color():
    return pytest.importorskip("lora_color")


def test_the_lora_studys_noises_hide_the_mean_as_much_as_they_should(lora_color):
    torch.manual_seed(0)
    white = torch.randn(2000, 4, 16, 16)
    of_the_mean = {name: 256 * color(white).mean((2, 3)).var().item() for name, color in lora_color.RECIPES.items()}
    assert of_the_mean["white"] == pytest.approx(1, rel=0.05)
    assert of_the_mean["offset"] == pytest.approx(1 + (0.1 * 64) ** 2, rel=0.05)
    assert of_the_mean["kernel"] == pytest.approx(32, rel=0.1)
    assert lora_color.pyramid(white).std().item() == pytest.approx(1)


def test_the_lora_study_names_an_unknown_row(lora_color):
    with pytest.raises(ValueError, match=r"no row 'zero'.*'zero SNR'"):
        lora_color.Settings(rows=("kernel", "zero"))


@pytest.mark.parametrize("is_stochastic", [False, True])
def test_the_leaks_closed_form_is_where_small_steps_lead(is_stochastic):
    torch.manual_seed(0)
    noise = ColoredNoiseGenerator(strength=0.5)
    wanted = 2 + torch.randn(50, 1, 2, 2, dtype=torch.float64).cumsum(-1)
    mean, data = wanted.mean(0).flatten(), wanted.flatten(1).T.cov()
    factor = noise.colorize(torch.eye(4, dtype=torch.float64).view(4, 1, 2, 2)).flatten(1).T
    x = torch.zeros(4, dtype=torch.float64)
    for sigma, lower in itertools.pairwise(np.linspace(2, 0, 2000)):
        clean = mean + data @ torch.linalg.solve(data + sigma**2 * factor @ factor.T, x - mean)
        x = clean + (lower / sigma) ** (2 if is_stochastic else 1) * (x - clean)
    found = start_leak.mean_reached(wanted, torch.zeros_like(wanted[0]), noise, 2.0, is_stochastic)
    torch.testing.assert_close(found.flatten(), x, atol=2e-3, rtol=0)


def random_images(path, seed):
    np.save(path, np.random.default_rng(seed).integers(256, size=(8, 16, 16, 3), dtype=np.uint8))
    return str(path)


def test_a_folder_serves_only_the_images_and_the_budget_that_it_began_with(tmp_path):
    first, moved, other = (
        load_images(random_images(tmp_path / f"{name}.npy", seed), 16) for name, seed in (("a", 0), ("b", 0), ("c", 1))
    )
    resumable.reserve(tmp_path / "run", first, updates=5)
    with pytest.raises(ValueError, match=r"other images\. Repeat"):
        resumable.reserve(tmp_path / "run", other, updates=5)
    with pytest.raises(ValueError, match=r"other updates\. Repeat"):
        resumable.reserve(tmp_path / "run", first, updates=6)
    resumable.reserve(tmp_path / "run", moved, updates=5)


def test_the_study_opens_every_data_set_before_any_work(tmp_path):
    options = study.Options(random_images(tmp_path / "a.npy", 0), str(tmp_path / "missing"), tmp_path / "study")
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        study.main(options)
    assert not list(tmp_path.rglob("mixture.safetensors"))


@pytest.mark.parametrize(
    ("name", "value"), [("updates", 0), ("student_updates", -1), ("num_samples", 3), ("finalists", 0)]
)
def test_the_study_refuses_a_count_that_is_too_small(name, value):
    with pytest.raises(ValueError, match=f"--{name} must be a whole number"):
        study.Options(**{name: value})


def test_a_classifier_recognises_the_bundled_students_samples(cifar10, cifar_classifier):
    judge = recognition.Judge(cifar_classifier, load_images(cifar10, 32, "test"))
    verdict = judge.model(FlickerDDPMPipeline.from_bundled("cifar10-fast"))
    assert judge.real_recognised == pytest.approx(0.81, abs=0.01)
    assert verdict.recognised >= 0.7 and verdict.distance <= 1.5


def test_the_gpu_job_rehearses_and_does_no_part_twice(tmp_path, monkeypatch, capsys):
    job = importlib.import_module("gpu_job")
    parts = ("checks", "colored-150", "white-150", "bundle", "score")
    folders = (tmp_path / "results", tmp_path / "checkpoints")
    settings = job.Settings(parts, "dead-leaves", *folders, device="cpu", features="none", rehearse=True)
    assert not job.main(settings)
    assert "support.guest_device" not in sys.modules
    assert "white-150 samples-start" in capsys.readouterr().out
    assert FlickerDDPMPipeline.from_pretrained(folders[0] / "bundle").class_names == ("discs", "squares")
    monkeypatch.setattr(job.Twin, "pipeline", None)
    assert not job.main(dataclasses.replace(settings, parts=parts[:3]))


def test_the_papers_table_also_scores_the_best_recipe(tmp_path):
    quick = "--max_train_steps 2 --train_batch_size 2 --eval_batch_size 1 --logger none"
    train, test = np.random.default_rng(0).integers(256, size=(2, 64, 8, 8, 3), dtype=np.uint8)
    np.savez(tmp_path / "images.npz", x_train=train, x_test=test)
    importlib.import_module("paper_table").paper_table(
        str(tmp_path / "images.npz"),
        str(tmp_path),
        steps=(150,),
        train_flags=f"--preset tiny --resolution 8 {quick}",
        evaluate_flags="--features none --num_samples 8 --max_reference 16",
        calibrate_flags="--keep_if_worse --iterations 1 --fit_batch_size 8 --num_samples 8",
        distill_flags=quick,
    )
    results = {path.parent.name: json.loads(path.read_text()) for path in tmp_path.glob("*/evaluation.json")}
    calls = {name: result["network_calls"] for name, result in results.items()}
    expected = {"T150": 150, "calibrated": 5, "flow": 10, "student": 1}
    assert calls == {f"{kind}-eta-{eta}": count for kind, count in expected.items() for eta in ("none", "0.2")}
