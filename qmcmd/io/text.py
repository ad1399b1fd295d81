"""Text files as people save them."""

import lzma
import re
import zlib
from pathlib import Path

import chardet
from ase.io.formats import open_with_compression

from qmcmd.errors import InputError

LARGEST_FILE = 2**30
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "iso8859-1"
FORTRAN_EXPONENT = re.compile(
    r"(?<![^\s=,\[(])([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)(?![^\s,\])])"
)
COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
# What word processors and web pages put in place of a space and a minus sign.
LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})


def read_bytes(path: Path) -> bytes:
    """Unpacked, if its name ends in .gz, .bz2 or .xz."""
    try:
        with open_with_compression(str(path), "rb") as file:
            data: bytes = file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"{error}. It may be cut off"
        raise InputError(f"{path} cannot be read: {cause}.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of 1 GiB.")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def decode(data: bytes) -> str:
    """Text with Unix line ends, and without what a terminal or a word processor adds."""
    encoding = chardet.detect(data, include_encodings=ENCODINGS, no_match_encoding=None)["encoding"]
    text = COLOUR_CODE.sub("", data.decode(encoding or "utf-8", errors="replace"))
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(LOOKALIKES)


def plain_exponents(text: str) -> str:
    """1.0D-3 as 1.0e-3."""
    return FORTRAN_EXPONENT.sub(r"\1e\2", text)
