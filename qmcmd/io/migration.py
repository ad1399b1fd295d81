"""What earlier releases stored, in today's form and with the meaning that it had.

The formulas here are those of the formats. They must not follow the code that they resemble.
"""

import contextlib
import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

Tree = dict[str, Any]
SETTINGS_VERSION = 2
# Format 1 left these two to the structure, by rules that are no longer the default.
PAST_NEON, LOWEST_SPIN = "past Ne", "lowest"
FORMAT_1_FRICTION = 0.02  # 1 / fs, at a temperature


def migrated_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    if values.get("format_version") != 1:
        return dict(values)
    implied = {"bulk": False, "pseudopotentials": PAST_NEON, "spin": LOWEST_SPIN}
    new = {**implied, **values, "format_version": SETTINGS_VERSION}
    if isinstance(estimators := new.get("estimators"), Mapping):
        kept = {name: value for name, value in estimators.items() if name != "softest_gap"}
        new["estimators"] = {"shrinkage": bool(estimators.get("softest_gap"))} | kept
    if isinstance(dynamics := new.get("md"), Mapping) and dynamics.get("temperature"):
        new["md"] = {"friction": FORMAT_1_FRICTION, **dynamics}
    if isinstance(learning := new.get("learn", {}), Mapping):
        new["learn"] = {"shortest_cell": 0, **learning}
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
        "learn.shortest_cell": 0,
        "network.determinants": 4,
        "optimization.most_steps": 600,
    }


def wave_function(tree: Tree) -> Tree:
    """Of a model's file, or of a checkpoint's VMC state."""
    model = {"pseudopotentials": "none", "origin": "not recorded"} | tree["model"]
    tree, old = tree | {"model": model}, model["parameters"]
    if "bands" in tree and "stretch" not in tree["bands"]:
        tree["bands"] = tree["bands"] | {"stretch": _stretch(tree)}
    if not model["periodic"] or "trends" in old:
        return tree
    # Format 1 lacks the dependence on rs and the odd backflow. Zeros leave Psi as it is.
    model["parameters"] = _with_zeros(old)
    is_old = np.isnan(_packed(_with_zeros(_filled(old, np.nan))))

    def widened(vectors: np.ndarray) -> np.ndarray:
        wide = np.zeros((*vectors.shape[:-1], len(is_old)))
        wide[..., is_old] = vectors
        return wide

    for part in tree, tree.get("training", {}):
        for name in part.keys() & {"scatter", "average", "average_scatter"}:
            part[name] = widened(part[name])
    tree.pop("curvature", None)  # a running average, which the next steps build anew
    return tree


def _with_zeros(old: Tree) -> Tree:
    linear = {name: old[name] for name in ("long_range", "log_cusp_lengths")}
    linear |= {name: old[name][..., 0] for name in ("scalars", "vectors")}
    bands, (kinds, _, channels) = old["orbitals"]["bands"], old["vectors"].shape
    return old | {
        "trends": _filled(linear | {"bias": old["network"]["bias"]}, 0.0),
        "odd_vectors": np.zeros((kinds - 1, 1, channels)),
        "orbitals": old["orbitals"] | {"bands": np.vstack([bands, np.zeros_like(bands)])},
    }


def _filled(tree: Any, value: float) -> Any:
    is_leaf = not isinstance(tree, dict)
    return np.full(tree.shape, value) if is_leaf else {n: _filled(tree[n], value) for n in tree}


def _packed(tree: Any) -> np.ndarray:
    is_leaf = not isinstance(tree, dict)
    return tree.ravel() if is_leaf else np.concatenate([_packed(tree[n]) for n in sorted(tree)])


def _stretch(tree: Tree) -> float:
    """Format 1 holds the largest wave vector times volume^(1/3), not a factor on it."""
    system, cutoff = tree["system"], tree["model"]["network"]["plane_wave_cutoff"]
    bands, numbers = max(system["spins"]), system["numbers"]
    fermi, most, fewest = np.cbrt(12 * np.pi**2 * np.array([bands / 2, 1000, bands + 12]))
    atomic = 1.15 * np.max(numbers - 2 * (numbers > 2)) ** 0.4
    wanted = cutoff * max(fermi, atomic * np.cbrt(abs(np.linalg.det(system["cell"]))))
    return float(tree["bands"]["cutoff"] / max(min(wanted, max(most, 2 * fermi)), fewest))


def potential(tree: Tree, path: Path) -> Tree:
    if "network" in tree and (network := tree["network"])["radial"].ndim == 2:
        # A network of format 2 has one element.
        network["radial"], network["embedding"] = (
            network["radial"][None],
            0 * network["readout"][None],
        )
    return _with_domain(tree, path) if "ground" in tree else tree


def _with_domain(tree: Tree, path: Path) -> Tree:
    """Formats 1 and 2 lack the domain and the provenance, and have ranges of density and force.

    The labels of a `learn` run tell both. `labels` then names them, and whether they are all.
    """
    force, lowest, highest = map(tree["ground"].get, ("force", "lowest_density", "highest_density"))
    # Molecules among the labels have hidden the lowest density of a cell.
    densities = [max(lowest, 1e-3), highest] if highest else []
    corners = list(itertools.product(densities, [0.6 * force, 1.8 * force]))
    states = np.full((len(corners), 7), np.nan)
    states[:, :2] = np.log(np.reshape(corners, (-1, 2)))
    on_molecules = 3.6 * force * (lowest < highest / 10 or not highest)
    domain = {"states": states, "shares": np.ones(len(states)), "molecular_force": on_molecules}
    tree = tree | {"usual_force": force, "domain": domain, "provenance": {"states": {}}}
    with contextlib.suppress(OSError, ValueError, KeyError):
        record = json.loads(path.with_name("run.json").read_text(encoding="utf-8"))
        if path.name == "potential.h5" and record["command"] == "learn":
            tree["labels"] = path.parent, "potential" not in record["settings"]
    return tree
