"""Sizes past the limits, and Ctrl-C."""

import sys

import pytest

from tests.processes import forked

REFUSALS = """
import resource, torch, hdtorch as hd
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
wide, x = hd.IntervalEncoder(0, 1, 0.1, 1 << 20), torch.rand(200_000)
words = torch.zeros(100_000, 1, dtype=torch.int64)
for call in [
    lambda: hd.IntervalEncoder(0, 1, 0.1, 1 << 25),
    lambda: hd.ProjectionEncoder(100_000, 100_000),
    lambda: hd.Readout(1 << 24, 1000),
    lambda: wide(x),
    lambda: wide.packed(x),
    lambda: hd.packed.hamming(words, words),
    lambda: hd.RidgeRegressor(wide).fit(x, x),
    lambda: hd.RidgeRegressor(wide, solver="dual").fit(x, x),
    lambda: hd.RidgeRegressor(wide, 1.0).partial_fit(x, x),
    lambda: hd.RidgeRegressor(wide, solver="primal").fit(x, x),
    lambda: hd.CentroidClassifier(wide).fit(x, torch.arange(len(x))),
    lambda: hd.NGramEncoder(128, 3, 64).tokenize(["a" * 1_000_000] + [""] * 10_000),
    lambda: wide(x[:270]),  # Within the cap, but not beside what is in use.
    lambda: hd.RidgeRegressor(wide, 1.0).fit(x[:9], x[:9]).sample_functions(10**5),
]:
    try:
        call()
    except ValueError as error:
        assert "the limit here is" in str(error) or "at most" in str(error), error
        print("refused")
"""

INTERRUPT = """
import _thread, threading, time, torch, hdtorch as hd
x = torch.rand(600_000)
model = hd.RidgeRegressor(hd.IntervalEncoder(0, 1, 0.1, 10_240)).fit(x[:50], x[:50])
before = model(x[:9])
threading.Timer(2, _thread.interrupt_main).start()
try:
    model.fit(x, -x)
except KeyboardInterrupt:
    print(torch.equal(model(x[:9]), before))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_sizes_past_a_memory_cap_are_refused():
    assert forked(REFUSALS).stdout.split() == ["refused"] * 14


def test_an_interrupted_fit_leaves_the_model_as_it_was():
    assert forked(INTERRUPT).stdout.strip() == "True"
