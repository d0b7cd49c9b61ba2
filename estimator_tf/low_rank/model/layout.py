"""The rows of a pixel's unknowns, in its gradient and its Fisher matrix."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The static field, a gain on the moving field, any slow fields, any offset, and last the light.

    The first `field_count` rows have priors. The light has none.
    """

    depth: int
    """2L, the real components of a field."""
    light_count: int
    """J."""
    has_offset: bool
    """Whether the field jumps to a reference star."""
    slow_count: int = 0
    """The functions of time along which the drift is stepped with the pixels."""

    @property
    def static(self) -> slice:
        return slice(0, self.depth)

    @property
    def gain(self) -> int:
        return self.depth

    def slow(self, index: int) -> slice:
        start = self.gain + 1 + index * self.depth
        return slice(start, start + self.depth)

    @property
    def offset(self) -> slice:
        """Empty if there is none."""
        start = self.slow(self.slow_count).start
        return slice(start, start + self.depth if self.has_offset else start)

    @property
    def field_count(self) -> int:
        """q."""
        return self.offset.stop

    @property
    def light(self) -> slice:
        return slice(self.field_count, self.size)

    @property
    def size(self) -> int:
        """p."""
        return self.field_count + self.light_count

    @property
    def on_target(self) -> np.ndarray:
        """The rows that frames of the target have."""
        return np.delete(np.arange(self.size), self.offset)
