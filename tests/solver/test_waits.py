"""On a GPU, every number that Python reads from a tensor makes the CPU wait. Count those reads."""

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from madml.solver import Calibration, largest_penalty, solve

READS = {"item", "tolist", "numpy", "nonzero", "__bool__", "__int__", "__float__", "__index__"}


class PretendGpu(TorchFunctionMode):
    """Tell the solver that its tensors are not on the CPU, and count its reads."""

    waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return False
        self.waits += func.__name__ in READS
        return func(*args, **(kwargs or {}))


def batch(copies=1):
    rng = np.random.default_rng(0)
    controls = rng.normal(size=(1000, 60))
    treated = rng.logistic(size=1000) < controls[:, :4].sum(1)
    weights = np.tile(rng.random((6, 1000)) / 1000, (copies, 1))
    loss = Calibration.from_data(controls, treated, weights)
    return loss, 0.2 * largest_penalty(loss)


def test_the_path_for_a_gpu_gives_the_cpus_solution():
    loss, penalty = batch()
    with PretendGpu():
        pretended = solve(loss, penalty)
    assert pretended.converged.all()
    torch.testing.assert_close(pretended.coef, solve(loss, penalty).coef, atol=1e-10, rtol=0)


def test_a_larger_batch_waits_no_more_often():
    counts = []
    for loss, penalty in (batch(1), batch(5)):
        with PretendGpu() as gpu:
            solve(loss, penalty)
        counts.append(gpu.waits)
    assert counts[0] == counts[1] > 0


def test_a_step_that_crosses_nothing_and_is_not_shortened_waits_four_times():
    loss, penalty = batch()
    start, counts = solve(loss, 1.001 * penalty), []
    for steps in (0, 1):
        with PretendGpu() as gpu:
            solve(loss, penalty, start, max_steps=steps)
        counts.append(gpu.waits)
    # For the working set's width, for crossings, for the line search, and for what remains.
    assert counts[1] - counts[0] == 4
