"""Histories as logs: a column for each action and observation, and a row for each step."""

import csv
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..model import History, MbufError, Model, Variable
from .bookkeeping import counts_steps, episode_starts, names_episodes
from .cells import Column, folded, guarded
from .files import PathLike, replacing
from .sheets import Sheet, read_sheet

_CHUNK = 2**16


def read_history(
    log: "PathLike | Any",
    model: Model | None = None,
    *,
    actions: Sequence[str] = (),
    observations: Sequence[str] | None = None,
    episode: str | None = None,
    ignore: Sequence[str] = (),
) -> History:
    """The history in a CSV, TSV or JSON Lines file, or in a pandas DataFrame.

    With a `model`, its actions and observations are read. Without one, name the `actions`; the `observations`
    default to every other column but an index, a time stamp, the `episode` column and those in `ignore`.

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
    acted, seen = ([_find(sheet, name) for name in names] for names in (actions, observations or ()))
    ignored = [_find(sheet, name) for name in ignore]
    if len({*acted, *seen}) < len(acted) + len(seen):
        raise MbufError(f"{sheet.source}: one column is named twice among the actions and observations")
    spare = [column for column in sheet.columns if column not in (*acted, *seen, *ignored)]
    marker = _find(sheet, episode) if episode else next(filter(names_episodes, spare), None)
    starts = np.zeros(1, int) if marker is None else episode_starts(marker)
    for column in spare:
        if column is marker or (column.empty.all() and not column.name):
            continue
        if counts_steps(column, starts, is_spare=observations is not None):
            if observations is None and column.name:
                warnings.warn(f"the column {column.name} numbers the steps, so it is not an observation", stacklevel=2)
        elif observations is None:
            if not column.name:
                raise column.error(0, "this column has values but no name")
            seen.append(_find(sheet, column.name))
    if model is None and not seen:
        raise MbufError(f"{sheet.source} has no observation column")
    groups = (model.actions, model.observations) if model else [tuple(map(Column.variable, g)) for g in (acted, seen)]
    pairs = zip((*groups[0], *groups[1]), (*acted, *seen), strict=True)
    return History(groups[0], groups[1], {v.name: column.indices(v, column in seen) for v, column in pairs}, starts)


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
    return Sheet(sheet.source, [column.select(~empty) for column in sheet.columns], [])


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


def write_history(history: History, path: PathLike) -> None:
    """Write CSV, or TSV or JSON Lines if `path` ends in `.tsv` or `.jsonl`. In CSV, false and true are 0 and 1."""
    suffix, variables, columns = Path(path).suffix.lower(), dict(history.variables), dict(history.columns)
    as_json = suffix in (".jsonl", ".ndjson")

    def cells(variable: Variable) -> np.ndarray:
        if as_json:
            return np.array([*variable.values, None], object)
        absent = "" if history.actions or variable.kind == "named" else "NA"
        return np.array([guarded(v) if isinstance(v, str) else v + 0 for v in variable.values] + [absent], object)

    lookups = {name: cells(variable) for name, variable in variables.items()}
    if len(history.starts) > 1:
        label = next(n for n in ("episode", "episode_id", "episode_index", "episode_number") if n not in variables)
        lookups = {label: np.arange(len(history.starts) + 1).astype(object), **lookups}
        columns[label] = history.first_steps.cumsum()
    with replacing(path) as file:
        writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
        if not as_json:
            writer.writerow(map(guarded, lookups))
        for at in range(0, len(history), _CHUNK):
            rows = zip(*(lookup[columns[name][at : at + _CHUNK]] for name, lookup in lookups.items()), strict=True)
            if as_json:
                file.writelines(json.dumps(dict(zip(lookups, row, strict=True))) + "\n" for row in rows)
            else:
                writer.writerows(rows)
