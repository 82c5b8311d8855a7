"""Writing a history as a log."""

import csv
import gzip
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...model import History, MbufError, Variable, limits
from ..files import PathLike, replacing, replacing_bytes
from .cells import guarded
from .frames import require_extra

_CHUNK = 2**16
_WORKBOOK_ROWS = 2**20 - 1


def write_history(history: History, path: PathLike) -> None:
    """Write CSV, or by the ending of `path` `.tsv`, `.jsonl`, `.parquet` or `.xlsx`; text may end in `.gz` too.

    In CSV, false and true are 0 and 1.
    """
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if name.endswith(".parquet"):
        _write_parquet(history, path)
    elif name.endswith(".xlsx"):
        _write_workbook(history, path)
    elif name.endswith(".gz"):
        with replacing_bytes(path) as file, gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
            text = io.TextIOWrapper(packed, encoding="utf-8", newline="")
            _write_text(history, text, suffix)
            text.detach()
    else:
        with replacing(path) as text_file:
            _write_text(history, text_file, suffix)


def _table(history: History, is_typed: bool) -> tuple[list[str], Iterator[tuple]]:
    """The header and the rows. Unless `is_typed`, they are as a spreadsheet should hold them."""

    def cells(variable: Variable) -> np.ndarray:
        if is_typed:
            return np.array([*variable.values, None], object)
        absent = "" if history.actions or variable.kind == "named" else "NA"
        return np.array([guarded(v) if isinstance(v, str) else v + 0 for v in variable.values] + [absent], object)

    columns = dict(history.columns)
    lookups = {name: cells(variable) for name, variable in history.variables.items()}
    if len(history.starts) > 1:
        label = next(n for n in ("episode", "episode_id", "episode_index", "episode_number") if n not in columns)
        lookups = {label: np.arange(len(history.starts) + 1).astype(object), **lookups}
        columns[label] = history.first_steps.cumsum()

    def rows() -> Iterator[tuple]:
        for at in range(0, len(history), _CHUNK):
            yield from zip(*(lookup[columns[name][at : at + _CHUNK]] for name, lookup in lookups.items()), strict=True)

    return list(lookups) if is_typed else list(map(guarded, lookups)), rows()


def _write_text(history: History, file: IO[str], suffix: str) -> None:
    as_json = suffix in (".jsonl", ".ndjson")
    header, rows = _table(history, is_typed=as_json)
    if as_json:
        file.writelines(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)
    else:
        writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _frame(history: History, is_typed: bool) -> Any:
    import pandas as pd

    header, rows = _table(history, is_typed)
    return pd.DataFrame(rows, columns=header)


def _write_parquet(history: History, path: PathLike) -> None:
    require_extra("parquet", path)
    import pandas as pd

    frame = _frame(history, is_typed=True)
    for variable in history.variables.values():
        if variable.kind == "named":
            frame[variable.name] = pd.Categorical(frame[variable.name], categories=variable.values)
    with replacing_bytes(path) as file:
        frame.to_parquet(file, engine="pyarrow", index=False)


def _write_workbook(history: History, path: PathLike) -> None:
    require_extra("excel", path)
    from openpyxl.utils.exceptions import IllegalCharacterError

    limits.require(len(history), _WORKBOOK_ROWS, "steps in a workbook", "write .csv.gz or .parquet")
    try:
        with replacing_bytes(path) as file:
            _frame(history, is_typed=False).to_excel(file, engine="openpyxl", index=False)
    except IllegalCharacterError:
        raise MbufError(f"cannot write {path}: a name holds a control character, which a workbook cannot") from None
