"""Reading text in the encodings that people save, and writing it atomically."""

import codecs
import gzip
import io
import os
import secrets
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from ..model import MbufError, limits

PathLike = str | os.PathLike[str]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_GZIP = b"\x1f\x8b"
_PIECE = 2**24
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes. The path `-` is the standard input."""
    try:
        if os.fspath(path) == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            limits.require(os.stat(path).st_size, limit, f"{path}: bytes in the file")
            with open(path, "rb") as file:
                data = file.read() if os.path.isfile(path) else file.read(limit + 1)
    except OSError as error:
        raise MbufError(f"cannot read {path}: {error.strerror}") from None
    limits.require(len(data), limit, f"{path}: bytes in the file")
    return data


def unpacked(data: bytes, source: PathLike, limit: int) -> bytes:
    """What gzip has packed, up to `limit` bytes. Other data stays as it is."""
    if not data.startswith(_GZIP):
        return data
    pieces, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(_PIECE):
                size += len(piece)
                limits.require(size, limit, f"{source}: bytes when unpacked (at least)")
                pieces.append(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise MbufError(f"{source} is a damaged gzip file: {error}") from None
    return b"".join(pieces)


def read_text(path: PathLike, limit: int) -> str:
    return as_text(read_bytes(path, limit), path)


def as_text(data: bytes, source: PathLike) -> str:
    """With any kind of line end as a line feed."""
    text = _decode(data, source).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise MbufError(f"{source} is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: PathLike) -> str:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    head = data[:200]
    if not encodings and head.count(0) > len(head) // 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        return data.decode(encodings[0] if encodings else "utf-8")
    except UnicodeDecodeError as error:
        if encodings:
            raise MbufError(f"{path} is not a text file: it begins as {encodings[0]} but does not decode") from None
        line = data.count(b"\n", 0, error.start) + 1
    warnings.warn(
        f"{path}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8", stacklevel=2
    )
    # Byte by byte, so that one stray byte does not spoil the rest of a UTF-8 file.
    return data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)


def check_writable(path: PathLike) -> None:
    """Fail now, and not after a long computation, if the result could not be saved."""
    target = Path(path)
    if target.is_dir():
        raise MbufError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise MbufError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise MbufError(f"cannot write {path}: permission denied")


@contextmanager
def replacing(path: PathLike) -> Iterator[TextIO]:
    """`replacing_bytes` for UTF-8 text."""
    with replacing_bytes(path) as file, io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
        yield text


@contextmanager
def replacing_bytes(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it has been written whole."""
    check_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with open(scratch, "xb") as file:
            yield file
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise MbufError(f"cannot write {path}: {error.strerror}") from None
    finally:
        scratch.unlink(missing_ok=True)
