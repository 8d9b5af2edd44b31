"""Everything that touches a network gives the same result on a second device."""

import json
import os
import subprocess
import sys

import pytest
import torch
from support.models import ROOT

from flicker_diffusers._hardware import full_precision


@pytest.mark.parametrize("flags", [[], ["--no-float64"]])
def test_a_second_device_gives_the_cpus_results(flags):
    pytest.importorskip("torch", minversion="2.13")
    environment = {name: value for name, value in os.environ.items() if name != "ACCELERATE_USE_CPU"}
    command = [sys.executable, "-m", "support.on_two_devices", *flags]
    done = subprocess.run(command, cwd=ROOT / "tests", env=environment, capture_output=True, text=True, check=True)
    differences = json.loads(done.stdout.splitlines()[-1])
    assert {name: gap for name, gap in differences.items() if isinstance(gap, str) or not gap < 2e-3} == {}


def test_tf32_is_off_for_statistics_and_then_as_it_was(request):
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    torch.backends.cuda.matmul.allow_tf32 = True
    with full_precision():
        assert not (torch.backends.cuda.matmul.allow_tf32 or torch.backends.cudnn.allow_tf32)
    assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
