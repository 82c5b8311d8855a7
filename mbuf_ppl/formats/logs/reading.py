"""Reading a log: a column for each action and observation, and a row for each step."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...model import History, MbufError, Model
from ...model.model import choice_names
from ...model.percepts import TERMINATED
from ..files import PathLike
from .bookkeeping import TRUNCATED, end_flags, require_no_totals, starts_after
from .cells import Column, Sheet, folded
from .episodes import episode_marks, note_saved_index
from .order import counts_steps, has_iso_dates
from .sheets import read_sheet

if TYPE_CHECKING:
    import pandas as pd


def read_history(
    log: "PathLike | pd.DataFrame | pd.Series",
    model: Model | None = None,
    *,
    actions: Sequence[str] = (),
    observations: Sequence[str] | None = None,
    episode: str | None = None,
    ignore: Sequence[str] = (),
) -> History:
    """The history in a pandas DataFrame or a file: CSV, TSV, JSON Lines, Parquet or `.xlsx`. `-` is standard input.

    With a `model`, its actions and observations are read. Without one, name the `actions`; the `observations`
    default to every other column but an index, a time stamp, the `episode` column and those in `ignore`. Without
    an `episode` column, a new episode begins after each row in which `terminated` or `truncated` is true.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"push": ["yes", "no"], "lamp": [1.0, None]})
    >>> read_history(frame, actions=["push"]).columns["lamp"].tolist()
    [1, -1]
    """
    if isinstance(actions, str) or isinstance(observations, str) or isinstance(ignore, str):
        raise MbufError("give column names as a list, not as one string")
    if model is not None:
        actions, observations = [a.name for a in model.actions], [o.name for o in model.observations]
    sheet = _without_empty_rows(read_sheet(log, [*actions, *(observations or ())]), bool(actions))
    if model is not None:
        headed = {folded(column.name) for column in sheet.columns}
        shorter = {name: short for short, name in choice_names(model).items() if folded(name) not in headed}
        actions = [shorter.get(name, name) for name in actions]
    if model is None and not actions and any(folded(column.name) == "action" for column in sheet.columns):
        warnings.warn(
            "the column action is read as an observation; if it is chosen, give --actions action", stacklevel=2
        )
    acted, seen = ([_find(sheet, name) for name in names] for names in (actions, observations or ()))
    if sheet.columns[0] not in (*acted, *seen):
        require_no_totals(sheet.columns[0])
    ignored = [_find(sheet, name) for name in ignore]
    if len({*acted, *seen}) < len(acted) + len(seen):
        raise MbufError(f"{sheet.source}: one column is named twice among the actions and observations")
    spare = [column for column in sheet.columns if column not in (*acted, *seen, *ignored)]
    # A model that goes on for ever may have a sensor of such a name, which then says nothing about episodes.
    flags = end_flags(spare + seen * (model is None or model.ends is not None))
    spare = [column for column in spare if folded(column.name) != TRUNCATED or TRUNCATED not in flags]
    starts, unnamed = _episodes_and_rest(sheet, spare, episode, flags, wants_rest=observations is None)
    seen += unnamed
    if TERMINATED in flags:
        flag = flags[TERMINATED] if model else replace(flags[TERMINATED], name=TERMINATED)
        seen = [flag if folded(column.name) == TERMINATED else column for column in seen]
    if model is None and not seen:
        raise MbufError(f"{sheet.source} has no observation column")
    if model is None:
        groups = (
            tuple(c.variable(may_be_missing=False) for c in acted),
            tuple(c.variable(may_be_missing=True) for c in seen),
        )
    else:
        groups = model.actions, model.observations
    pairs = zip((*groups[0], *groups[1]), (*acted, *seen), strict=True)
    return History(groups[0], groups[1], {v.name: column.indices(v, column in seen) for v, column in pairs}, starts)


def _episodes_and_rest(
    sheet: Sheet, spare: list[Column], episode: str | None, flags: Mapping[str, Column], wants_rest: bool
) -> tuple[np.ndarray, list[Column]]:
    """Where the episodes start and, if `wants_rest`, the spare columns that number neither them nor the steps."""
    outer = [level for level in sheet.index[:-1] if level in spare]
    after_ends = starts_after(flags.values()) if flags else np.zeros(1, int)
    marks = episode_marks(spare, outer, after_ends, _find(sheet, episode) if episode else None)
    starts, rest, unused = marks.starts, [], []
    for column in marks.others(spare):
        if column in outer or (column.empty.all() and not column.name):
            continue
        is_index = column in sheet.index[-1:] and (len(sheet.index) > 1 or has_iso_dates(column))
        if is_index and not column.name:
            continue
        is_counter = column in marks.counters
        is_clock = counts_steps(column, starts, sheet.columns, is_spare=not wants_rest, is_index=is_index or is_counter)
        if is_clock or is_counter:
            if wants_rest and column.name and not is_counter:
                warnings.warn(f"the column {column.name} numbers the steps, so it is not an observation", stacklevel=3)
            continue
        unused.append(column)
        if wants_rest:
            if not column.name:
                raise column.error(0, "this column has values but no name")
            rest.append(_find(sheet, column.name))
    if not episode:
        note_saved_index(sheet.columns, [*unused, *marks.columns], starts)
    return starts, rest


def _without_empty_rows(sheet: Sheet, has_actions: bool) -> Sheet:
    """A row without any cell is no step. A row of empty cells is one, unless an action would then be missing."""
    rows = sheet.columns[0].rows
    if len(sheet.columns) == 1 and sheet.blank_rows and len(sheet.blank_rows) != len(rows) - 1:
        raise MbufError(
            f"{sheet.source}, row {sheet.blank_rows[0]}, column "
            f"{sheet.columns[0].name}: in a log of one column an empty "
            "line could be a missing observation or no step at all; write NA there, or remove the line"
        )
    empty = np.logical_and.reduce([column.empty for column in sheet.columns])
    if empty.all():
        raise MbufError(f"{sheet.source} has a header but no steps")
    if not has_actions or not empty.any():
        return sheet
    kept = {column: column.select(~empty) for column in sheet.columns}
    return Sheet(sheet.source, list(kept.values()), [], [kept[level] for level in sheet.index])


def _find(sheet: Sheet, name: str) -> Column:
    matches = [c for c in sheet.columns if c.name == name] or [
        c for c in sheet.columns if folded(c.name) == folded(name)
    ]
    if len(matches) > 1:
        raise MbufError(f"{sheet.source} has {len(matches)} columns named {name}")
    if not matches:
        raise MbufError(
            f"{sheet.source} has no column {name}; its columns are {', '.join(c.name for c in sheet.columns[:40])}"
        )
    return matches[0]
