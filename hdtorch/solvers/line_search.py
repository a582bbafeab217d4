"""The search for ridge's α, where each try costs a solve."""

import math
from collections.abc import Callable


def minimise(
    loss: Callable[[int], float], steps: range, tolerance: float, least_gain: float = 0.0
) -> tuple[int, float]:
    """Walks from step 0 while the loss falls: upwards if that helps, and else downwards.

    Args:
        loss: Of a step, which is a place on a logarithmic grid of α. Each is asked for once.
        steps: Those that may be tried.
        tolerance: The share by which a step must lower the loss.
        least_gain: The share by which the parabola must promise to lower it.

    Returns the best step, and the vertex of a parabola through it and its two neighbours. That is
    within half a step of it, and is the step itself if there is no such parabola.
    """
    losses, best = {0: loss(0)}, 0
    for direction in (1, -1):
        while (step := best + direction) in steps and step not in losses:
            losses[step] = loss(step)
            if losses[step] < (1 - tolerance) * losses[best]:
                best = step
    below, here, above = (losses.get(best + i, math.nan) for i in (-1, 0, 1))
    curvature = below + above - 2 * here
    shift = (below - above) / (2 * curvature) if 0 < curvature < math.inf else 0.0
    if curvature * shift**2 / 2 < least_gain * here:
        return best, best
    return best, best + min(max(shift, -0.5), 0.5)
