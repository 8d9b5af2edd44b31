import torch
from support.models import small_pipeline

from flicker_diffusers.calibration._critic import Critic
from flicker_diffusers.data import load_images
from flicker_diffusers.sampling._network import GuidedNetwork, classes_of


@torch.no_grad()
def test_fresh_real_images_score_zero_and_less_contrast_scores_worse():
    pipeline, images = small_pipeline(), load_images("dead-leaves", 8).read(range(1200))[0]
    network = GuidedNetwork.unlabelled(pipeline.unet, classes_of(pipeline), torch.device("cpu"))
    critic, fresh = Critic(network, 5, [images[:200]]), images[200:]
    assert abs(critic([fresh])) < 0.005 and critic([fresh]) < critic([fresh * 0.9]) < critic([fresh * 0.5])
