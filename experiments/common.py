"""What the experiment scripts share: where results go, timing, and intervals."""

import json
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import t as student

RESULTS = Path("results")


def result_path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def save_rows(name: str, rows: list[dict[str, Any]]) -> None:
    result_path(f"{name}.json").write_text(json.dumps(rows, indent=1, default=str))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the fewest seconds that `repeats` runs took."""
    best = math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - began)
    return result, best


def wilson(successes: int, trials: int) -> tuple[float, float]:
    """The 95% Wilson interval of a proportion."""
    z, share = 1.96, successes / trials
    centre, half = share + z**2 / (2 * trials), z * math.sqrt(share * (1 - share) / trials + z**2 / (4 * trials**2))
    return max(0.0, (centre - half) / (1 + z**2 / trials)), min(1.0, (centre + half) / (1 + z**2 / trials))


def ratio_with_interval(these: Sequence[float], those: Sequence[float]) -> str:
    """The geometric mean of some paired ratios, with its 95% interval."""
    logs = np.log(these) - np.log(those)
    half = student.ppf(0.975, len(logs) - 1) * logs.std(ddof=1) / math.sqrt(len(logs))
    low, middle, high = np.exp(logs.mean() + np.array([-half, 0, half]))
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"
