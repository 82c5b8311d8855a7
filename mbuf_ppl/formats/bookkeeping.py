"""The columns of a log that number its steps and episodes, and are neither actions nor observations."""

import re

import numpy as np

from .cells import Column, folded, number_in

_EPISODE = re.compile(r"(episode|ep|run|trial|trajectory|rollout|sequence)(_?(id|no|number|index|idx))?")
_TIME = re.compile(
    r"|#|unnamed:_\d+|i|id|idx|index|row|t|tick|frame|(time_?)?step|date|(date_?)?time(_?stamp)?(_?\(?m?s\)?)?"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+Z?)?")
_LONG_ENOUGH = 20


def _labels(column: Column) -> np.ndarray:
    """The cells, numbered so that 1 and 1.0 are one label."""
    keys = [str(text if (number := number_in(text)) is None else number) for text in column.texts]
    return np.unique(keys, return_inverse=True)[1][column.codes]


def episode_starts(column: Column) -> np.ndarray:
    """The cells at which the label changes. An empty cell continues the episode above it."""
    cells = (~column.empty).nonzero()[0]
    if len(cells) and cells[0]:
        raise column.error(0, "the first step belongs to no episode")
    odd = [code for code, text in enumerate(column.texts) if text and number_in(text) is None]
    if 0 < len(odd) < len(set(column.texts) - {""}):
        raise column.error_at_text(odd[0], "stands among the numbers of episodes")
    labels = _labels(column)[cells]
    changes = np.diff(labels, prepend=-1) != 0
    seen = set()
    for cell, label in zip(cells[changes].tolist(), labels[changes].tolist(), strict=True):
        if label in seen:
            raise column.error(cell, "this episode began earlier, and another came between; sort the rows by episode")
        seen.add(label)
    return cells[changes]


def names_episodes(column: Column) -> bool:
    name = folded(column.name)
    if not _EPISODE.fullmatch(name):
        return False
    labels = _labels(column)[~column.empty]
    return name.startswith("episode") or int(np.count_nonzero(np.diff(labels))) < len(set(labels.tolist()))


def _ranks(column: Column) -> np.ndarray | None:
    """The cells as numbers that keep their order, if they are numbers or ISO dates."""
    if all(map(_ISO_DATE.fullmatch, column.texts)):
        return np.argsort(np.argsort(column.texts))[column.codes].astype(float)
    numbers = [number_in(text) for text in column.texts]
    return None if None in numbers else np.array(numbers, float)[column.codes]


def counts_steps(column: Column, starts: np.ndarray, is_spare: bool) -> bool:
    """Whether a column is an index or a time stamp. One that shows the rows to be out of order is an error.

    A column `is_spare` if it is already known not to be an observation.
    """
    named, distinct, steps = bool(_TIME.fullmatch(folded(column.name))), len(column.texts), len(column.codes)
    longest = np.diff([*starts, steps]).max()
    if (distinct <= 2 < longest and column.name) or (not named and (is_spare or distinct < _LONG_ENOUGH)):
        return False
    ranks = _ranks(column)
    if ranks is None:
        return named and distinct > steps / 2
    moves = np.diff(ranks)
    moves[starts[starts > 0] - 1] = 1
    if (moves > 0).all() or (named and (moves >= 0).all()):
        return True
    if named and (distinct > steps / 2 or (moves > 0).mean() > 0.9):
        advice = f"sort the rows, mark episodes in a column `episode`, or leave it out with --ignore {column.name!r}"
        raise column.error(int(np.argmax(moves < 0)) + 1, f"time goes back here; {advice}")
    return False
