"""Stored settings of earlier formats, in today's form and with the meaning that they had."""

from collections.abc import Mapping
from typing import Any

SETTINGS_VERSION = 2
# Format 1 left these two to the structure, by rules that are no longer the default.
PAST_NEON, LOWEST_SPIN = "past Ne", "lowest"
FORMAT_1_FRICTION = 0.02  # 1 / fs, at a temperature


def migrated(values: Mapping[str, Any]) -> dict[str, Any]:
    if values.get("format_version") != 1:
        return dict(values)
    implied = {"bulk": False, "pseudopotentials": PAST_NEON, "spin": LOWEST_SPIN}
    new = {**implied, **values, "format_version": SETTINGS_VERSION}
    if isinstance(estimators := new.get("estimators"), Mapping):
        kept = {name: value for name, value in estimators.items() if name != "softest_gap"}
        new["estimators"] = {"shrinkage": bool(estimators.get("softest_gap"))} | kept
    if isinstance(dynamics := new.get("md"), Mapping) and dynamics.get("temperature"):
        new["md"] = {"friction": FORMAT_1_FRICTION, **dynamics}
    return new


def former_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted name, the defaults of the release that stored these values, where they differ."""
    if values.get("format_version") != 1:
        return {}
    return {
        "bulk": False,
        "twist": [0, 0, 0],
        "twists": "auto" if values.get("bulk") else [1, 1, 1],
        "symmetry": True,
        "pseudopotentials": PAST_NEON,
        "spin": LOWEST_SPIN,
        "md.friction": FORMAT_1_FRICTION if values["md"].get("temperature") else None,
        "estimators.shrinkage": True,
    }
