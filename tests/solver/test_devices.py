import numpy as np
import pytest
import torch
from helpers import METHODS, assert_same, fit, toy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import madml

DATA = toy(150, extra=60).assign(g=np.arange(150) % 40)
DATA = DATA.assign(y=DATA.y + 3 * DATA.a.abs(), w=1 + DATA.x)  # so that the default learns
OPTIONS = {"controls": list(DATA.drop(columns=["y", "d", "g", "w"]))}


class OneDevice(TorchFunctionMode):
    """With "meta" as the default device, any tensor made without a device is a stray."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        assert all(x.device.type == "cpu" for x in tensors), f"a stray tensor reached {func}"
        return func(*args, **(kwargs or {}))


def test_the_guard_catches_a_stray_tensor():
    real = torch.ones(3)
    with torch.device("meta"), OneDevice(), pytest.raises(AssertionError, match="stray"):
        real * torch.ones(())


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"cluster": "g", "clip_outcome": 0.1, "clip_propensity": 0.01},
        {"cluster": "g", "weights": "w", "target": "treated"},
        {"target": "overlap"},
        {"propensity": 0.5},
        {"penalty": madml.CrossValidated(grid="paper")},
        {"penalty": madml.Bootstrap(pilot=0, c0=0.3, draws=50)},
    ],
)
@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
def test_every_tensor_is_made_on_the_chosen_device(options):
    with torch.device("meta"), OneDevice():
        guarded = fit(DATA, **OPTIONS, **options)
    assert_same(guarded, fit(DATA, **OPTIONS, **options))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", METHODS)
def test_cuda_agrees_with_the_cpu(method):
    on_gpu, on_cpu = (fit(DATA, method=method, device=x, **OPTIONS) for x in ("cuda", "cpu"))
    assert_same(on_gpu, on_cpu, tolerance=1e-4)


@pytest.mark.parametrize("device", ["mps", "gpu", "cuda:99", "cuda:x"])
def test_an_unusable_device_is_explained(device):
    with pytest.raises(madml.InputError, match='"cpu"'):
        fit(toy(), device=device)
