"""Run recipes in one regime: choose on a seed of its own against training images, and score on the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from study_recipes import Recipe
from study_regimes import Learned, Regime
from timing import medians

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.evaluation import ComparisonRow, Evaluation, Evaluator, compare
from flicker_diffusers.evaluation.named_samplers import SamplerSpec
from flicker_diffusers.pipeline import seeded_samples

SEEDS = (0, 1, 2)
SEARCH_SEED = 100
REAL = "real images"
_TIMED_IMAGES = 64
_TIMED_ROUNDS = 3


@dataclass(frozen=True)
class Cell:
    """One recipe at one number of steps, with an evaluation for each seed."""

    recipe: Recipe
    steps: int
    model: str
    sampler: str
    evaluations: dict[int, Evaluation]
    grid: Path | None = None

    @property
    def calls(self) -> int:
        return next(iter(self.evaluations.values())).network_calls or 0

    def values(self, measure: str) -> list[float]:
        return [
            evaluation.scores[measure] if measure in evaluation.scores else getattr(evaluation, measure)
            for evaluation in self.evaluations.values()
        ]


class Scorer:
    def __init__(self, regime: Regime, num_samples: int, features: str = "dinov2-small") -> None:
        self.regime = regime
        self.num_samples = num_samples
        self.searching = Evaluator(regime.training, features, max_reference=10_000)
        self.reporting = Evaluator(regime.test, features)

    def _pipeline(self, model: str, sampler: str, steps: int, seed: int) -> tuple[FlickerDDPMPipeline, str]:
        """The pipeline, and the name that `compare` has for its sampler."""
        if sampler == "calibrated":
            return self.regime.calibrated_model(model, seed, steps), sampler
        if sampler == "fitted":
            return self.regime.fitted_model(model, seed, steps), "default"
        if sampler == "distilled":
            assert isinstance(self.regime, Learned)
            return self.regime.student(model, seed, steps), "default"
        return self.regime.model(model, seed), sampler

    def _row(self, model: str, sampler: str, steps: int, seed: int, evaluator: Evaluator) -> ComparisonRow:
        """The seed is that of the training and of the samples, so the spread over seeds covers both."""
        pipeline, name = self._pipeline(model, sampler, steps, seed)
        (row,) = compare(
            {model: pipeline},
            [name],
            [steps],
            evaluator,
            self.regime.folder,
            num_samples=self.num_samples // 2 if seed == SEARCH_SEED else self.num_samples,
            seed=seed,
            training_images=self.regime.training,
        )
        return row

    def _search_score(self, model: str, sampler: str, steps: int) -> float:
        """A candidate that cannot run, or whose samples are not finite, loses."""
        try:
            return self._row(model, sampler, steps, SEARCH_SEED, self.searching).score()
        except (ValueError, FloatingPointError) as error:
            print(f"{self.regime.name}: left out {model}, {sampler}, {steps}. {error}", flush=True)
            return math.inf

    def _choose(self, recipe: Recipe, steps: int) -> tuple[str, str]:
        candidates = [(model, sampler) for model in recipe.models for sampler in recipe.samplers]
        if len(candidates) == 1:
            return candidates[0]
        scores = [self._search_score(model, sampler, steps) for model, sampler in candidates]
        return candidates[scores.index(min(scores))]

    def cells(self, recipes: Sequence[Recipe], seeds: Sequence[int] = SEEDS) -> list[Cell]:
        cells = []
        for recipe in recipes:
            for steps in recipe.steps:
                model, sampler = self._choose(recipe, steps)
                rows = {seed: self._row(model, sampler, steps, seed, self.reporting) for seed in seeds}
                evaluations = {seed: row.evaluation for seed, row in rows.items()}
                cells.append(Cell(recipe, steps, model, sampler, evaluations, rows[seeds[0]].grid))
                distances = " ".join(f"{row.score():.0f}" for row in rows.values())
                print(f"{self.regime.name}, {recipe.name}: {model}, {sampler}, {steps}: {distances}", flush=True)
        return cells

    def rescored(self, cell: Cell, evaluator: Evaluator) -> Cell:
        """The same samples before another judge, which has no say in the choice of the model and the sampler."""
        rows = {seed: self._row(cell.model, cell.sampler, cell.steps, seed, evaluator) for seed in cell.evaluations}
        return replace(cell, evaluations={seed: row.evaluation for seed, row in rows.items()})

    def floor(self) -> Cell:
        """What as many training images score: no sampler can expect to do better."""
        images = self.regime.training
        evaluations = {}
        for seed in SEEDS:
            numbers = np.random.default_rng(seed).choice(len(images), self.num_samples, replace=False)
            evaluations[seed] = self.reporting.score(images.read(numbers)[0])
        return Cell(Recipe(REAL, "", (), (), (0,), 0), 0, "real", "training images", evaluations)

    def seconds(self, cells: Sequence[Cell]) -> list[float]:
        """The time of a batch for each cell, with all taking turns. Only the ratios mean anything."""
        work = {}
        for index, cell in enumerate(cells):
            source, name = self._pipeline(cell.model, cell.sampler, cell.steps, SEEDS[0])
            pipeline, options = SamplerSpec.parse(name).prepare(source.as_model(), cell.steps)
            work[str(index)] = partial(seeded_samples, pipeline, 0, _TIMED_IMAGES, **options)
        return list(medians(work, _TIMED_ROUNDS).values())
