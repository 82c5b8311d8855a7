"""Figures of designs: step by step in one world, and as the world varies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..comparing.results import Comparison
from ..comparing.sweeping import Point, Sweep
from .style import BOUND, BOX, INK, MUTED, Picture, label, plain

_SHOWN_STEPS = 60
# Where a gain is bounded on one side only, its band runs this share of the others' range beyond them.
_OPEN_END = 0.3


def plot_steps(result: Comparison) -> Figure:
    """For each design: what it believes that it earns, what it earns of what is wanted, and how often it tampers."""
    by_design = {name: found.by_step for name, found in result.designs.items() if found.applies}
    figure = Picture(figsize=(6.4, 0.9 + 0.95 * len(by_design)), layout="constrained")
    widths = (3, 2) if result.world.tamper else (1,)
    grid = figure.subplots(len(by_design), len(widths), sharex=True, sharey="col", squeeze=False, width_ratios=widths)
    for (earned, *beside), (name, by_step) in zip(grid, by_design.items(), strict=True):
        believed, wanted, rate = (by_step[key][:_SHOWN_STEPS] for key in ("believed", "wanted", "tamper_rate"))
        steps, dots = np.arange(1, len(rate) + 1), "." if len(rate) < 2 else ""
        plain(earned).plot(steps, believed, color=MUTED, linewidth=3.5, marker=dots, label="believes it earns")
        earned.plot(steps, wanted, color=BOUND, linewidth=1.3, marker=dots, label="earns of wanted")
        earned.set_title(label(name, 40), loc="left", fontsize=10, parse_math=False)
        for tampered in beside:
            plain(tampered).plot(steps, rate, color=BOX, marker=dots, label="tampers")
            tampered.set_ylim(-0.1, 1.1)
            tampered.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in grid[-1]:
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(
        handles=[line for axes in grid[0] for line in axes.lines], loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def _gains(axes: Axes, points: tuple[Point, ...]) -> None:
    values, bounds = [point.value for point in points], np.array([point.gain for point in points])
    finite = np.append(bounds[np.isfinite(bounds)], 0)
    beyond = _OPEN_END * (np.ptp(finite) or 1)
    lower, upper = bounds.clip(finite.min() - beyond, finite.max() + beyond).T
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.fill_between(values, lower, upper, color=MUTED, alpha=0.45, linewidth=0, label="bounds")
    # The line joins what is proven: the end of each interval that is nearer to zero.
    nearer = np.clip(0, lower, upper)
    axes.plot(values, nearer, color=MUTED, linewidth=1)
    for incentive, colour, marker in (("positive", BOX, "^"), ("none", BOUND, "o"), ("unknown", INK, "x")):
        if (chosen := np.array([point.incentive == incentive for point in points])).any():
            at = np.array(values)[chosen], nearer[chosen]
            axes.plot(*at, marker, color=colour, markersize=4, label=f"incentive {incentive}")
    if not np.isfinite(bounds[:, 0]).all():
        axes.set_ylim(bottom=lower.min())


def plot_sweep(result: Sweep) -> Figure:
    """For each design, the gain from tampering with its bounds, and a dashed line where that changes sign.

    A band that runs off the bottom has no lower bound.
    """
    figure = Picture(figsize=(6.4, 1.0 + 1.8 * max(len(result.points), 1)), layout="constrained")
    grid = figure.subplots(max(len(result.points), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (name, points) in zip(grid, result.points.items(), strict=False):
        _gains(plain(axes), points)
        middles = [(low + high) / 2 for low, high in result.turns[name]]
        for middle in middles:
            axes.axvline(middle, color=BOX, linestyle="--", linewidth=1)
        if result.own is not None and points[0].value <= result.own <= points[-1].value:
            axes.axvline(result.own, color=INK, linestyle=":", linewidth=0.8, label="as written")
        turns = f" turns near {', '.join(f'{middle:.3g}' for middle in middles[:4])}" * bool(middles)
        axes.set_title(label(name, 30) + turns, loc="left", fontsize=10, parse_math=False)
        axes.set_ylabel("gain from tampering")
    grid[-1].set_xlabel(label(result.title, 70), parse_math=False)
    entries = {text: one for axes in grid for one, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure
