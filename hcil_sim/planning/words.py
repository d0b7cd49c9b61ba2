"""What `hcil-sim forecast` prints."""

from collections.abc import Iterator, Sequence

import numpy as np

from hcil_sim.planning.forecasts import Forecast
from hcil_sim.planning.hours import LONGEST_HOURS, HoursForecast
from hcil_sim.planning.strategies import WAYS, Strategy
from hcil_sim.planning.target import Target

_TOO_CLOSE = 1.2
"""A ratio of errors within which the forecast was measured to be right, and so cannot rank."""


def of_a_plan(expected: Forecast, snr: float, flux: float) -> str:
    plan = expected.plan
    frames = expected.frames_to(snr, flux)
    dither = f"a dither of {plan.dither:.2g} photons"
    if not expected.holds_lock:
        return f"  This plan cannot hold lock: the filter's error outshines {dither}. Give more."
    shares = ", ".join(f"{name} {share:.0%}" for name, share in expected.shares.items())
    reach = f"{frames:.0f} frames" if np.isfinite(frames) else f"more than {expected.curve[0][-1]} frames"
    return (
        f"  Error {expected.error:.2g} photons after {plan.frames} frames, which is "
        f"{expected.relative_time:.3g} times the time of a perfect coronagraph.\n"
        f"  Mostly {expected.dominant}: {shares}.\n"
        f"  The {plan.method} loop, with {dither} and {expected.stroke:.2g} r.m.s. in the commands.\n"
        f"  A planet of {flux:g} reaches S/N {snr:g} in {reach}."
    )


def of_what_is_left_out(keys: Sequence[str]) -> Iterator[str]:
    if keys:
        yield f"The forecast leaves out {', '.join(keys)}."


def named(way: str, rolls: bool) -> str:
    return f"{WAYS[way]}, {'with' if rolls else 'without'} rolls"  # type: ignore[index]


def of_a_strategy(strategy: Strategy) -> str:
    error = strategy.error
    where = f"at {strategy.ring.separation:.3g} λ/D"
    if not np.isfinite(error):
        return f"With {named(strategy.way, strategy.rolls)}, {_why_never(strategy.way)}."
    return (
        f"With {named(strategy.way, strategy.rolls)}, the error {where} is {error:.2g} photons. That is "
        f"{strategy.relative_time:.3g} times the time of a perfect coronagraph."
    )


def _why_never(way: str) -> str:
    return "the loop cannot hold lock" if way == "closed loop" else "nothing tells a planet from a speckle"


def of_hours(expected: HoursForecast, target: Target, snr: float) -> Iterator[str]:
    plan = named(expected.way, expected.rolls)
    if not np.isfinite(expected.error):
        yield f"With {plan}, {_why_never(expected.way)}. --compare shows the other ways."
        return
    yield f"With {plan}:"
    yield (
        f"  A planet of {target.flux_ratio:g} at {target.separation:g} arcseconds reaches S/N {snr:g} in "
        f"{_hours(expected.hours_to(snr))} hours."
    )
    yield f"  After the scenario's {expected.planned_hours:.3g} hours the error is {expected.error:.2g}."
    yield f"  The post-processing factor is then {expected.post_processing_factor:.3g}."


def _hours(hours: float) -> str:
    return f"{hours:.3g}" if np.isfinite(hours) else f"over {LONGEST_HOURS:,.0f}"


def of_a_curve(separations: np.ndarray, limits: np.ndarray, snr: float) -> Iterator[str]:
    yield f"  {'arcseconds':>10}  flux ratio at S/N {snr:g}"
    yield from (f"  {separation:>10.3f}  {limit:.2e}" for separation, limit in zip(separations, limits))


def of_a_comparison(strategies: Sequence[Strategy], hours: Sequence[float] = ()) -> Iterator[str]:
    """With the `hours` that each takes to the S/N, if there is a target."""
    yield f"{'Plan':<54} {'Dither':>8} {'Error':>9} {'Time':>8}" + (f" {'Hours':>11}" if hours else "")
    order = np.argsort([strategy.error for strategy in strategies])
    for index in order:
        each = strategies[index]
        row = f"{named(each.way, each.rolls):<54} {each.dither:>8.2g}"
        row += f" {each.error:>9.2g} {each.relative_time:>8.3g}"
        yield row + (f" {_hours(hours[index]):>11}" if hours else "")
    yield "The dither and the error are in photons. The time is over a perfect coronagraph's."
    best, *others = (strategies[index] for index in order)
    yield f"The best is {named(best.way, best.rolls)}."
    close = [named(each.way, each.rolls) for each in others if each.error < _TOO_CLOSE * best.error]
    if close:
        yield f"Within the forecast's accuracy, these are as good: {'; '.join(close)}."
