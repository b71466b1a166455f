import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import first_stage, prepare, toy
from threadpoolctl import ThreadpoolController

import madml
from madml import _threads
from madml._threads import share_out, threads_for

BLAS = ThreadpoolController().select(user_api="blas")
CPU = torch.device("cpu")
SMALL, LARGE = (5000, 100), (5000, 2000)


def limits():
    """Return the limit of PyTorch here, of PyTorch in a new thread, and of BLAS."""
    with ThreadPoolExecutor(1) as pool:
        elsewhere = pool.submit(torch.get_num_threads).result()
    return torch.get_num_threads(), elsewhere, max(x["num_threads"] for x in BLAS.info())


def threads_used():
    return set(share_out(lambda _: threading.get_ident(), range(6), CPU))


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    # Set from a thread that ends, since threadpoolctl can reserve the limit for whoever set it.
    with ThreadPoolExecutor(1) as pool:
        blas = pool.submit(BLAS.limit, limits=3).result()
    yield
    with blas:  # leaving this block restores the earlier limits
        pass
    torch.set_num_threads(before)


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_the_limits_hold_inside_and_are_lifted_after_ctrl_c(size):
    with pytest.raises(KeyboardInterrupt), threads_for(*size):
        assert limits() == (1, 3, 1)
        raise KeyboardInterrupt
    assert limits() == (3, 3, 3)


def test_the_users_own_limit_is_never_raised():
    torch.set_num_threads(1)
    with threads_for(*LARGE):
        assert limits() == (1, 1, 1)
        assert threads_used() == {threading.get_ident()}
    assert limits() == (1, 1, 3)


def test_an_inner_limit_leaves_the_outer_one_in_force():
    with threads_for(*SMALL):
        with threads_for(*LARGE):
            assert limits() == (1, 3, 1)
        assert limits() == (1, 3, 1)
    assert limits() == (3, 3, 3)


def test_two_threads_may_finish_in_the_order_that_they_began():
    began, first_ended = threading.Event(), threading.Event()

    def second():
        with threads_for(*SMALL):
            began.set()
            assert first_ended.wait(60)
            inside = torch.get_num_threads()
        return inside, limits()

    with ThreadPoolExecutor(1) as pool:
        with threads_for(*SMALL):
            later = pool.submit(second)
            assert began.wait(60)
        first_ended.set()
        assert later.result() == (1, (3, 3, 3))
    assert limits() == (3, 3, 3)


def test_only_a_large_fit_shares_its_work_out():
    together = threading.Barrier(3, timeout=60)  # passed only if three items run at once

    def work(item):
        together.wait()
        return item, torch.get_num_threads(), torch.is_inference_mode_enabled()

    with threads_for(*LARGE), torch.inference_mode():
        assert share_out(work, range(6), CPU) == [(item, 1, True) for item in range(6)]
    with threads_for(*SMALL):
        assert threads_used() == {threading.get_ident()}
    assert threads_used() == {threading.get_ident()} and limits() == (3, 3, 3)


@pytest.mark.parametrize("error", [KeyboardInterrupt, madml.OverlapError])
def test_an_error_stops_the_sharing_out_and_leaves_no_thread(error):
    items, before = iter(range(100)), set(threading.enumerate())

    def work(item):
        raise error

    with pytest.raises(error), threads_for(*LARGE):
        share_out(work, items, CPU)
    assert next(items) == 3
    assert set(threading.enumerate()) <= before and limits() == (3, 3, 3)


@pytest.mark.parametrize("bend", [0, 2], ids=["nothing learned", "something learned"])
def test_the_number_of_threads_changes_nothing_in_a_fit(bend, monkeypatch):
    monkeypatch.setattr(_threads, "PARALLEL_CELLS", 0)
    data = toy(600)
    controls = list(data.drop(columns=["y", "d"]))
    data["y"] += bend * data.a.abs()

    def fitted(count):
        torch.set_num_threads(count)
        return madml.fit(data, outcome="y", treatment="d", by="x", controls=controls)

    shared, alone = fitted(3), fitted(1)
    assert ("Learning moved" in str(shared.summary())) == bool(bend)
    assert str(shared.summary()) == str(alone.summary()) and shared.cate().equals(alone.cate())


def test_the_penalties_are_the_same_to_the_last_bit_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(_threads, "PARALLEL_CELLS", 0)
    data = toy(400, extra=320)

    def penalties(count):
        torch.set_num_threads(count)
        controls = list(data.drop(columns=["y", "d"]))
        stage = first_stage(prepare(data, controls=controls, basis=madml.BSpline(1, 0)))
        with threads_for(*data.shape), torch.inference_mode():
            fits = stage.fit(madml.Bootstrap())
        return torch.cat([fits.propensity.penalty, fits.outcome.penalty])

    assert torch.equal(penalties(3), penalties(1))
