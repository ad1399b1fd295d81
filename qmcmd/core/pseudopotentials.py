"""Semilocal pseudopotentials, and their text in NWChem's ECP format.

    V = -(Z - core) / r + local(r) + sum_l channel_l(r) P_l

P_l projects on the angular momentum l about the nucleus. Each radial function is a sum of terms
beta r^(n - 2) exp(-alpha r^2), in Ha and bohr.
"""

import functools
import hashlib
import math
from collections.abc import Iterable
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from qmcmd.errors import InputError

SYMBOLS = "X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar".split()  # noqa: SIM905
CHANNELS = "ul", "s", "p", "d", "f"
CLOSED_CORES = 0, 2, 10
NEGLIGIBLE = 1e-6  # Ha
FURTHEST = 12.0  # bohr
Terms = tuple[tuple[int, float, float], ...]  # n, alpha and beta


class Pseudopotential(NamedTuple):
    core: int  # electrons that it stands for
    local: Terms
    channels: tuple[Terms, ...] = ()  # for l = 0, 1, ...

    @property
    def reach(self) -> float:
        """In bohr; past it only -(Z - core) / r is left."""
        r = np.arange(0.1, 2 * FURTHEST, 0.1)
        sizes = sum(np.abs(radial(terms, r**2)) for terms in (self.local, *self.channels))
        return float(r[sizes > NEGLIGIBLE].max(initial=0.1))

    @property
    def cancelled_charge(self) -> float:
        """What its 1 / r terms take from the charge that an s wave feels at the nucleus."""
        return sum(beta for n, _, beta in sum(self.channels[:1], self.local) if n == 1)


def radial(terms: Terms, squares: Any, xp: Any = np) -> Any:
    """At squared distances, with NumPy or with `jax.numpy` as `xp`."""
    r = xp.sqrt(squares)
    parts = (beta * r ** (n - 2) * xp.exp(-alpha * squares) for n, alpha, beta in terms)
    return sum(parts, 0 * r)


@functools.cache
def ccecp() -> str:
    return resources.files("qmcmd.core").joinpath("ccecp.nw").read_text(encoding="utf-8")


@functools.cache
def for_elements(text: str, numbers: frozenset[int]) -> dict[int, Pseudopotential]:
    """By atomic number. The entries of other elements are passed over."""
    found = _entries(text, {SYMBOLS[number] for number in numbers})
    if missing := [SYMBOLS[n] for n in sorted(numbers) if SYMBOLS[n] not in found]:
        raise InputError(
            f"The pseudopotentials lack {', '.join(missing)}. Every element needs an entry in "
            "NWChem's ECP format, hydrogen too."
        )
    return {number: _checked(number, found[SYMBOLS[number]]) for number in sorted(numbers)}


def name_of(text: str) -> str:
    """`none`, `ccecp`, or the digest of a file's text."""
    if text in ("none", "ccecp") or text.split() == ccecp().split():
        return "none" if text == "none" else "ccecp"
    return "sha256:" + hashlib.sha256(" ".join(text.split()).encode()).hexdigest()[:16]


def as_text(potentials: dict[int, Pseudopotential]) -> str:
    lines = ["# Format version 1: NWChem's ECP block, in Hartree and bohr.", "ECP"]
    for number, (core, local, channels) in potentials.items():
        lines.append(f"{SYMBOLS[number]} nelec {core}")
        for name, terms in zip(CHANNELS, (local, *channels), strict=False):
            lines.append(f"{SYMBOLS[number]} {name}")
            lines += [f"{n} {alpha!r} {beta!r}" for n, alpha, beta in terms]
    return "\n".join([*lines, "END", ""])


def _lines(text: str) -> Iterable[tuple[int, list[str]]]:
    """Numbered words of the ECP blocks, or of the whole text if it marks none."""
    rows = [line.partition("#")[0].lower().split() for line in text.splitlines()]
    marked = any(words[:1] == ["ecp"] for words in rows)
    inside = not marked
    for number, words in enumerate(rows, 1):
        if words[:1] in (["ecp"], ["end"]):
            inside = words[0] == "ecp"
        elif words and inside:
            yield number, words
    if marked and inside:
        raise InputError("The pseudopotentials' ECP block has no END. Is the file cut off?")


def _entries(text: str, wanted: set[str]) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {}
    terms: list | None = None
    symbol = ""
    for number, words in _lines(text):
        try:
            if words[0].isalpha():
                symbol, terms = words[0].title(), None
                if len(words) < 2:
                    raise ValueError("expected an element, then `nelec` or a channel")
                if symbol in wanted:
                    terms = _open(entries.setdefault(symbol, {}), *words[1:])
            elif terms is not None:
                terms.append(_term(words))
            elif symbol in wanted or not symbol:
                raise ValueError("numbers must follow a channel, such as `C ul`")
        except ValueError as error:
            raise InputError(
                f"Line {number} of the pseudopotentials, `{' '.join(words)[:60]}`, is not in "
                f"NWChem's ECP format: {error}."
            ) from None
    return entries


def _open(entry: dict[str, Any], name: str, *more: str) -> list | None:
    """Note a heading, and return the list that its terms go into."""
    if name in entry:
        raise ValueError("it is given twice")
    if name == "nelec" and len(more) == 1 and more[0].isdecimal():
        entry[name] = int(more[0])
        return None
    if name not in CHANNELS or more:
        raise ValueError(f"expected `nelec` and a count, or one of {', '.join(CHANNELS)}")
    return entry.setdefault(name, [])


def _term(words: list[str]) -> tuple[int, float, float]:
    if len(words) != 3:
        raise ValueError("a term is a power, an exponent and a coefficient")
    n, alpha, beta = (float(word.replace("d", "e")) for word in words)
    if n not in range(7) or not 0 < alpha < math.inf or not math.isfinite(beta):
        raise ValueError("the power must be 0 to 6, the exponent positive, and all finite")
    return int(n), alpha, beta


def _checked(number: int, entry: dict[str, Any]) -> Pseudopotential:
    name = f"The pseudopotential of {SYMBOLS[number]}"
    if missing := [part for part in ("nelec", "ul") if part not in entry]:
        raise InputError(f"{name} has no `{missing[0]}`.")
    if entry["nelec"] not in CLOSED_CORES or entry["nelec"] >= number:
        raise InputError(
            f"{name} has a core of {entry['nelec']} electrons. It must be 0, 2 or 10, and leave "
            "at least one."
        )
    count = max(index for index, channel in enumerate(CHANNELS) if channel in entry) + 1
    if empty := [channel for channel in CHANNELS[:count] if not entry.get(channel)]:
        raise InputError(f"{name} has no terms for its channel `{empty[0]}`.")
    local, *channels = (tuple(entry[channel]) for channel in CHANNELS[:count])
    while channels and not any(beta for *_, beta in channels[-1]):
        channels.pop()  # some libraries pad hydrogen with a channel of zeros
    potential = Pseudopotential(entry["nelec"], local, tuple(channels))
    if potential.reach > FURTHEST:
        raise InputError(f"{name} reaches past {FURTHEST:g} bohr. Are its columns in order?")
    return potential
