"""The Roman Coronagraph's L2a and analog L2b frames, as its pipeline corgidrp writes them."""

from typing import Any

import numpy as np

from estimator_tf.importer.instruments.headers import Headers
from estimator_tf.importer.jacobians import load_wavelengths
from estimator_tf.importer.options import ImportOptions
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError

_PLATE_SCALE, _UNKNOWN = 0.0218, -998.0
_DAY = 86400.0
_FILTERS = {
    **{"1F": (573.8, 56.5), "1A": (554.8, 18), "1B": (574.5, 18), "1C": (594.7, 19)},
    **{"2F": (659.4, 110.9), "2A": (614.2, 21.6), "2B": (639.4, 15.1), "2C": (656.0, 6.2)},
    **{"3F": (729.3, 122.3), "3A": (680.6, 24.9), "3B": (702.3, 23), "3C": (725.9, 20)},
    **{"3D": (753.3, 7.2), "3E": (777.1, 27.1), "3G": (752.5, 24.1)},
    **{"4F": (825.5, 96.8), "4A": (791.7, 29.8), "4B": (823.9, 28), "4C": (856.5, 30.2)},
}
"""Centre and width in nm, from STScI's roman-technical-information."""


def describe(options: ImportOptions) -> dict[str, Any]:
    """Values for the options that the user has left open. Numbers per frame come as arrays."""
    files = Headers(options)
    _detector(files, options)
    files.taken["counts"] = f"{files.pattern}:1" if files.pattern == options.counts else options.counts
    files.take("quality", f"{files.pattern}:DQ", "the DQ planes")
    if files.wants("roll", "position_angle"):
        files.take("position_angle", files.known("PA_APER", "--position-angle", _UNKNOWN), "PA_APER")
    if files.wants("reference"):
        files.take("reference", files.known("PSFREF", "--reference", -1), "PSFREF")
    if files.wants("exposure"):
        files.take("exposure", files.known("EXPTIME", "--exposure", 0), "EXPTIME")
    if files.wants("time", "mjd"):
        half_exposures = np.nan_to_num(files.numbers("EXPTIME")).clip(0) / 2 / _DAY
        files.take("mjd", files.known("MJDSRT", "--mjd or --time", 0) + half_exposures, "MJDSRT and EXPTIME")
        files.taken["time"] = files.taken["mjd"]  # For programs that read the history's `time`.
    jitter = np.column_stack([files.numbers(key) for key in ("Z2VAR", "Z3VAR")])
    if (jitter >= 0).all() and np.ptp(jitter, axis=0).any():
        files.take("jitter", jitter, "Z2VAR and Z3VAR")
    elif files.wants("jitter"):
        log.info(
            "Z2VAR and Z3VAR are missing, unknown or constant, so no jitter was taken. --jitter supplies it."
        )
    if files.wants("passband") and len(set(names := files.words("CFAMNAME"))) > 1:
        files.take("passband", _passbands(names, options), "CFAMNAME")
    if options.mask:
        files.take("plate_scale", _PLATE_SCALE, "the camera's design")
    if np.any(files.taken.get("reference", 0)) and files.wants("flux"):
        log.warning(
            "The files do not say how bright the reference star is. Unless it is as bright as the target, "
            "give --flux."
        )
    return files.taken


def _detector(files: Headers, options: ImportOptions) -> None:
    """L2a is in DN after the gain register. Analog L2b is in photoelectrons, with the dark taken off."""
    levels = {word or path.stem[-3:].upper() for word, path in zip(files.words("DATALVL"), files.paths)}
    if levels not in ({"L2A"}, {"L2B"}):
        raise InputError(
            f"{files.pattern}: DATALVL is {' and '.join(sorted(levels))}. Give all L2a, or all analog L2b."
        )
    if levels == {"L2B"} and (files.numbers("ISPC") == 1).any():
        raise InputError(
            f"{files.pattern} is photon-counted L2b: each file is a corrected mean of many frames, and no "
            "count. "
            "Import the L2a frames, with --threshold."
        )
    if levels == {"L2B"} and options.threshold:
        raise InputError(f"{files.pattern} is L2b, whose dark has been taken off. --threshold needs L2a.")

    def gain(option: str) -> np.ndarray:
        """As measured, else as computed from the voltage, else as commanded."""
        found = (files.numbers(key) for key in ("EMGAIN_M", "EMGAIN_A"))
        better = [each for each in found if (each > 0).all()]
        return better[0] if better else files.known("EMGAIN_C", option, 0)

    if levels == {"L2B"}:
        files.take("dark_subtracted", True, "DATALVL")
    elif files.wants("counts_scale"):
        scale = files.known("KGAINPAR", "--counts-scale", 0) / gain("--counts-scale")
        files.take("counts_scale", scale, "KGAINPAR over the EM gain")
    if files.wants("read_noise"):
        noise = files.known("RN", "--read-noise, in photoelectrons", 0) / gain("--read-noise")
        if np.ptp(noise) > 0.1 * noise.mean() and not options.threshold:
            log.warning("RN over the EM gain differs between the frames. Its r.m.s. stands for all of them.")
        files.take(
            "read_noise",
            noise if options.threshold else np.sqrt(np.mean(noise**2, keepdims=True)),
            "RN over the EM gain",
        )
    if not options.threshold and files.wants("excess_noise"):
        files.take("excess_noise", float(np.round(2 - np.mean(1 / gain("--excess-noise")), 2)), "the EM gain")


def _passbands(names: list[str], options: ImportOptions) -> np.ndarray:
    """(T, L) the share of each wavelength's part of the band that lies within each frame's filter."""
    if unknown := set(names) - set(_FILTERS):
        raise InputError(
            f"CFAMNAME is {min(unknown) or 'missing'} in some frames, which is no known filter. Give "
            "--passband."
        )
    if not options.wavelengths or len(wavelengths := load_wavelengths(options.wavelengths)) < 2:
        raise InputError(
            f"The frames are through the filters {', '.join(sorted(set(names)))}. Give --wavelengths."
        )
    centres, widths = np.transpose([_FILTERS[name] for name in names])[..., None]
    wavelengths = wavelengths * 1000.0 ** np.round(np.log(centres.mean() / wavelengths.mean()) / np.log(1000))
    half = np.ptp(wavelengths) / (len(wavelengths) - 1) / 2
    shares = np.minimum(wavelengths + half, centres + widths / 2) - np.maximum(
        wavelengths - half, centres - widths / 2
    )
    if not (shares > 0).any(axis=1).all():
        raise InputError(
            "A filter of CFAMNAME passes none of --wavelengths. Give those in nm, µm or m, or give --passband."
        )
    # The Jacobian is that of the whole band's filter.
    return np.where([[name.endswith("F")] for name in names], 1, np.clip(shares / (2 * half), 0, 1))
