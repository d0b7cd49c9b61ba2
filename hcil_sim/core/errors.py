"""The one exception for bad input, and the size limits past which input is refused."""

import math
from collections.abc import Sequence

MAX_FRAMES = 10_000_000
MAX_PIXELS = 4_000_000
MAX_ACTUATORS = 200_000
MAX_VALUES = 2_000_000_000


class InputError(ValueError):
    """A fault that the user can mend. The message names the source, the fault and the mend."""


class MissingArray(InputError):
    """A file has no array of that name."""


def require_size(shape: Sequence[int], source: str, limit: int = MAX_VALUES) -> None:
    """Refuse an array by its declared shape, before memory is allocated for it."""
    if math.prod(int(length) for length in shape) > limit:
        raise InputError(
            f"{source} has shape {tuple(shape)}, past the limit of {limit:,} values. "
            "Split the observation, or check that the file is not damaged."
        )


def require_dimensions(frames: int, pixels: int, actuators: int, source: str) -> None:
    """Refuse an observation that is empty or past the stated limits."""
    sizes = {"frames": (frames, MAX_FRAMES), "pixels": (pixels, MAX_PIXELS)}
    for name, (size, limit) in {**sizes, "actuators": (actuators, MAX_ACTUATORS)}.items():
        if size < 1:
            raise InputError(f"{source} has no {name}. An observation needs at least one.")
        if size > limit:
            raise InputError(f"{source} has {size:,} {name}, past the limit of {limit:,}. Split it.")
    require_size((frames, actuators), f"{source}: the table of commands")
    require_size((pixels, actuators), f"{source}: the Jacobian")
