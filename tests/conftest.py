"""Every test talks to a loopback stand-in for the Hub, and caches in a temporary folder."""

import atexit
import os
import runpy
import shutil
import tempfile
from pathlib import Path

import pytest
from support.hub import StandInHub

# huggingface_hub reads these when it is imported.
HUB = StandInHub()
HOME = tempfile.mkdtemp(prefix="flicker-tests-")
atexit.register(shutil.rmtree, HOME, ignore_errors=True)
for name in [name for name in os.environ if name.startswith(("HF_", "HUGGING", "ACCELERATE_"))]:
    del os.environ[name]
os.environ.update(
    HF_ENDPOINT=HUB.url,
    HF_HOME=HOME,
    HF_HUB_DISABLE_XET="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_UPDATE_DOWNLOAD_COUNTS="0",
    OMP_NUM_THREADS="1",
    CUDA_VISIBLE_DEVICES="",
    ACCELERATE_USE_CPU="true",
)


@pytest.fixture
def hub():
    HUB.fail_commits = False
    return HUB


@pytest.fixture(scope="session")
def cifar10():
    folder = Path(os.environ.get("FLICKER_CIFAR10", Path(__file__).parents[2] / "shared" / "data" / "cifar10"))
    if not folder.exists():
        pytest.skip("Set FLICKER_CIFAR10 to a local copy of CIFAR-10.")
    return str(folder)


@pytest.fixture(scope="session")
def cifar_classifier():
    file = Path(os.environ.get("FLICKER_CLASSIFIER", Path(__file__).parents[2] / "shared" / "models" / "load.py"))
    if not file.exists():
        pytest.skip("Set FLICKER_CLASSIFIER to a Python file whose cifar_classifier(images) gives (features, logits).")
    return runpy.run_path(str(file))["cifar_classifier"]


@pytest.fixture(autouse=True)
def _fresh_state():
    import torch
    from accelerate.state import AcceleratorState

    torch.manual_seed(0)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    """Settings under which a training step takes milliseconds: 40 labelled 8×8 images and a minute UNet."""
    from support.models import write_toy_problem

    return write_toy_problem(tmp_path_factory.mktemp("toy"))
