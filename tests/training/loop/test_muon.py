import pytest
import torch

from flicker_diffusers.training.loop import Muon

OPTIONS = {"lr": 0.01, "weight_decay": 0.1}


def movement(start, optimizer_of):
    """How far three steps on seeded gradients move a parameter."""
    parameter = torch.nn.Parameter(start.clone())
    generator = torch.Generator().manual_seed(1)
    optimizer = optimizer_of(parameter)
    for _ in range(3):
        parameter.grad = torch.randn(start.shape, generator=generator)
        optimizer.step()
    return (parameter.detach() - start).flatten()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon to compare with")
@pytest.mark.parametrize("precision", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("shape", [(16, 16, 3, 3), (64, 64, 3, 3), (48, 8)])
def test_a_hidden_layer_moves_as_torch_moves_its_matrix(shape, precision):
    start = torch.randn(shape, generator=torch.Generator().manual_seed(0)) / 10
    ours = movement(start, lambda p: Muon({"mid_block.weight": p}, precision, **OPTIONS))
    theirs = movement(start.flatten(1), lambda p: torch.optim.Muon([p], adjust_lr_fn="match_rms_adamw", **OPTIONS))
    assert (ours - theirs).norm() < 0.05 * theirs.norm()  # torch's rounds are always in bfloat16


@pytest.mark.parametrize(("name", "shape"), [("conv_in.weight", (8, 3, 3, 3)), ("mid_block.bias", (8,))])
def test_edge_layers_and_vectors_follow_adamw(name, shape):
    start = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    ours = movement(start, lambda p: Muon({name: p}, torch.float32, **OPTIONS))
    torch.testing.assert_close(ours, movement(start, lambda p: torch.optim.AdamW([p], **OPTIONS)))
