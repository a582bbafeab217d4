"""`make gpu-counts`, and what its figures must stay within."""

import pytest

from tests.native.harness import need

pytestmark = pytest.mark.slow
pytest.importorskip("triton")
# These have little work where the outputs are few.
SMALL = ("digits", "fixed_point_digits", "add_parts", "profile", "norms")
SMALL += ("interval_profiles", "reciprocal_norms")


@pytest.mark.parametrize("backend", ["cuda", pytest.param("triton", marks=pytest.mark.thorough)])
def test_launches_fill_a_gpu_and_large_products_waste_little(backend, tmp_path):
    need("nvcc")
    from benchmarks.gpu import calls, cuda_counts, triton_counts

    every = [call for call in (*calls.products(), *calls.others()) if call.rows >= 256]
    counter = cuda_counts if backend == "cuda" else triton_counts
    for call, counted in zip(every, counter.count(every, tmp_path), strict=True):
        assert counted.launches
        for launch in counted.launches:
            is_small = launch.kernel.partition("<")[0] in SMALL and call.outputs < 1000
            assert is_small or launch.blocks >= 108, (call.label, call.rows, call.outputs, launch)
            if call.outputs == 1000 and launch.unit == "addition":
                assert launch.cost < (0.25 if backend == "cuda" else 1), (
                    call.label,
                    call.rows,
                    launch,
                )
    assert 0.01 < triton_counts.dense(every[2], tmp_path).launches[0].cost < 0.1
