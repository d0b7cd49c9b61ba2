"""A user's own model: made by a factory that the command names, and checked in all that it returns."""

import importlib
import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.core.errors import InputError
from hcil_sim.optics.model import OpticalModel

_FACTORY = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<name>[^\W\d]\w*)")
_MISPLACED = 1.0
"""λ/D between where a source was put and where its image peaks. A mask's edge moves it by less."""


def names_a_factory(text: str) -> bool:
    return bool(_FACTORY.fullmatch(text)) and not Path(text).exists()


def from_factory(text: str) -> "CheckedModel":
    """For MODULE:FACTORY or FILE.py:FACTORY. The working folder is searched first, as by `python -m`."""
    module, _, name = text.rpartition(":")
    is_file = module.endswith(".py")
    if is_file and not Path(module).is_file():
        raise InputError(f"The model {text}: there is no file {module}. Check the name.")
    folder = str(Path(module).resolve().parent if is_file else Path.cwd())
    sys.path.insert(0, folder)
    try:
        with _blamed(text, "cannot be imported"):
            importlib.invalidate_caches()
            names = runpy.run_path(module) if is_file else vars(importlib.import_module(module))
        if not callable(names.get(name)):
            raise InputError(f"The model {text}: {module} has no function or class {name!r}. Check the name.")
        with _blamed(text, "fails in its factory"):
            model = names[name]()
    finally:
        sys.path.remove(folder)
    return CheckedModel(model, text)


@contextmanager
def _blamed(title: str, what: str) -> Iterator[None]:
    """Turn any failure of the user's code into a message that says where it was."""
    try:
        yield
    except (Exception, SystemExit) as error:
        ours = str(Path(__file__).parents[1])
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [each for each in frames if not each.filename.startswith((ours, "<", sys.base_prefix))]
        where = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        raise InputError(f"The model {title} {what}{where}: {type(error).__name__}: {error}") from error


class CheckedModel(OpticalModel):
    """Gives the user's fields as (L, N), whichever of the allowed shapes they have."""

    def __init__(self, model: Any, title: str) -> None:
        if not isinstance(model, OpticalModel):
            raise InputError(f"The model {title} is a {type(model).__name__}. Give a hcil_sim.OpticalModel.")
        if not hasattr(model, "actuator_mask"):
            raise InputError(
                f"The model {title} has no mask or actuators. Call OpticalModel.__init__ in its own."
            )
        self._model = model
        self.title = title
        super().__init__(
            model.mask,
            model.actuators,
            model.pixels_per_lambda_over_d,
            model.star_center,
            model.wavelengths,
            model.setting,
            model.actuator_mask,
        )

    def field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        with _blamed(self.title, "fails in field()"):
            values = np.asarray(self._model.field(command.astype(float), wavefront.astype(float)))
        return self._in_the_hole(values, "field", ()).astype(complex)

    def jacobian(self, command: np.ndarray) -> np.ndarray:
        if type(self._model).jacobian is OpticalModel.jacobian:
            return super().jacobian(command)
        with _blamed(self.title, "fails in jacobian()"):
            values = np.asarray(self._model.jacobian(command.astype(float)))
        return self._in_the_hole(values, "jacobian", (self.actuators,)).astype(np.complex64)

    def image(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        with _blamed(self.title, "fails in image()"):
            values = np.asarray(self._model.image(command.astype(float), float(x), float(y)))
        is_image = values.shape in (self.mask.shape, (self.mask.size,)) and values.dtype.kind in "iuf"
        if not (is_image and np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise InputError(
                f"The model {self.title}: image() returned {values.dtype} of shape {values.shape}. Return "
                f"finite intensities of shape {self.mask.shape}, not all zero."
            )
        return values.reshape(self.mask.shape).astype(float)

    def require_sound(self, command: np.ndarray) -> None:
        """A source must appear where it is put. The trial is off both axes and both diagonals, if it can be."""
        places = self._places()
        unlike_its_mirror_images = np.abs(np.sin(4 * np.angle(places)))
        place = places[np.argmax(unlike_its_mirror_images - np.abs(abs(places) / np.median(abs(places)) - 1))]
        image = self.image(command, place.real, place.imag)
        peak = np.unravel_index(image.argmax(), image.shape)
        y, x = np.subtract(peak, self.star_center) / self.pixels_per_lambda_over_d
        if abs(complex(x, y) - place) > _MISPLACED:
            raise InputError(
                f"The model {self.title}: image() of a source at x = {place.real:.2f}, y = {place.imag:.2f} "
                f"λ/D peaks at {x:.2f}, {y:.2f}. x goes with the columns and y with the rows. Check their "
                "signs, star_center and pixels_per_lambda_over_d."
            )

    def _in_the_hole(self, values: np.ndarray, method: str, tail: tuple[int, ...]) -> np.ndarray:
        bands = len(self.wavelengths)
        pixels = int(self.mask.sum())
        heads = [(bands,), ()] if bands == 1 else [(bands,)]
        layouts = [(pixels,), self.mask.shape, (self.mask.size,)]
        if not any(values.shape == (*head, *layout, *tail) for head in heads for layout in layouts):
            raise InputError(
                f"The model {self.title}: {method}() returned shape {values.shape}. Return "
                f"{(*heads[-1], *self.mask.shape, *tail)}, or {(*heads[-1], pixels, *tail)} for the dark hole."
            )
        if not np.iscomplexobj(values):
            raise InputError(
                f"The model {self.title}: {method}() returned real numbers. Return a complex field."
            )
        values = values.reshape(bands, -1, *tail)
        values = values if values.shape[1] == pixels else values[:, self.mask.ravel()]
        if not np.isfinite(values).all():
            raise InputError(f"The model {self.title}: {method}() returned NaN or infinite values.")
        return values
