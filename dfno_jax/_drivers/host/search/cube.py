"""The box as a unit cube, in which starts are spread evenly and distances are measured.

Each variable's position is a blend of a linear one and a logarithmic one. The logarithm is an
inverse hyperbolic sine, which passes through 0.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

WIDE = 1e3  # a positive box with this ratio spans decades
SPAN = 30.0  # an open side is sampled out to this many times the start, and as far in


class Cube:
    def __init__(self, start: Any, lower: Any, upper: Any, log: Any) -> None:
        """All in the user's units. `log` says which variables are searched by their logarithm."""
        below, above = np.isfinite(lower) & ~(log & (lower <= 0)), np.isfinite(upper)
        boxed = below & above
        self.spans_decades = boxed & (lower > 0) & (upper >= WIDE * lower)
        # From its one bound, or else from 0.
        self._zero = np.where(log | boxed, 0, np.where(below, lower, np.where(above, upper, 0)))
        offset = start - self._zero
        size = np.where(offset == 0, np.maximum(abs(start), 1), abs(offset))
        far_below = np.where(log, size / SPAN, self._zero - size * SPAN)
        self._low = np.where(below, lower, far_below)
        self._high = np.where(above, upper, self._zero + size * SPAN)
        self._knee = np.where(log | self.spans_decades, self._low, size / SPAN)
        # A bound of 1e-6 often means only "positive", so such a box is half linear.
        self._share = np.where(log | ~boxed, 1, np.where(self.spans_decades, 0.5, 0))
        self._free = self._high > self._low
        self._width = np.where(self._free, self._high - self._low, 1)
        self._decades = np.where(self._free, self._log(self._high) - self._log(self._low), 1)

    def position(self, x: Any) -> Any:
        """Of a point, or of each row. Beyond what is sampled it leaves the cube."""
        logarithmic = (self._log(x) - self._log(self._low)) / self._decades
        return self._share * logarithmic + (1 - self._share) * (x - self._low) / self._width

    def widths(self, x: Any) -> Any:
        """How far each variable would move across the cube, at its rate here."""
        rate = 1 / np.hypot(x - self._zero, self._knee) / self._decades
        return 1 / (self._share * rate + (1 - self._share) / self._width)

    def points(self, positions: Any) -> Any:
        """Undoes `position`, by bisection."""
        low, high = (
            np.broadcast_to(self._log(side), positions.shape) for side in (self._low, self._high)
        )
        for _ in range(50):
            middle = (low + high) / 2
            x = self._zero + self._knee * np.sinh(middle)
            short = self.position(x) < positions
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return x.clip(self._low, self._high)

    def samples(self, seed: int) -> Iterator[Any]:
        """Scrambled Sobol points, without end."""
        from scipy.stats import qmc  # slow to import

        sobol = qmc.Sobol(len(self._low), rng=seed)
        while True:
            yield from self.points(sobol.random(64))

    def _log(self, x: Any) -> Any:
        return np.arcsinh((x - self._zero) / self._knee)
