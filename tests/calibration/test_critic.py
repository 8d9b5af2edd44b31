import torch
from support.models import small_pipeline

from flicker_diffusers.calibration.critic import Critic
from flicker_diffusers.data import load_images


@torch.no_grad()
def test_fresh_real_images_score_zero_and_less_contrast_scores_worse():
    pipeline = small_pipeline()
    images = load_images("dead-leaves", 8).read(range(1200))[0]
    network = pipeline.as_model().unlabelled()
    critic = Critic(network, 5, [images[:200]])
    fresh = images[200:]
    assert abs(critic([fresh])) < 0.005 and critic([fresh]) < critic([fresh * 0.9]) < critic([fresh * 0.5])
