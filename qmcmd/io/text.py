"""Text files as people save them."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from qmcmd.errors import InputError

LARGEST_FILE = 2**30
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
FORTRAN_EXPONENT = re.compile(
    r"(?<![^\s=,\[(])([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)(?![^\s,\])])"
)
COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
# What word processors and web pages put in place of a space and a minus sign.
LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise InputError(f"{path} is larger than the limit of 1 GiB.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def unpacked(path: Path) -> tuple[bytes, str]:
    """The contents and the name that the file has without its compression."""
    data = read_bytes(path)
    packer = next((each for mark, each in PACKERS.items() if data.startswith(mark)), None)
    if packer is None:
        return data, path.name
    try:
        with packer.open(io.BytesIO(data)) as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked: {error}. It may be cut off.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} unpacks to more than the limit of 1 GiB.")
    return data, path.stem if path.suffix in (".gz", ".bz2", ".xz") else path.name


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or Latin-1."""
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"{path} is cut off, or is not {encoding} text.") from None
        # Numbers and symbols are ASCII in every code page, so the choice touches only comments.
        text = data.decode("latin-1")
    text = COLOUR_CODE.sub("", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(LOOKALIKES)


def plain_exponents(text: str) -> str:
    """1.0D-3 as 1.0e-3."""
    return FORTRAN_EXPONENT.sub(r"\1e\2", text)
