import json
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcmd import InputError
from qmcmd.io.config import resolve, setting_names
from qmcmd.io.folder import identity
from qmcmd.settings import Settings


def test_flags_override_the_file_and_the_file_the_preset(tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text('preset = "quick"\nseed = 1\n[sampling]\nwalkers = 40\n')
    resolved = resolve(path, {"seed": 2, "samples": None})
    assert (resolved.seed, resolved.sampling.walkers, resolved.sampling.samples) == (2, 40, 8192)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "settings.toml"
    path.write_bytes("# in eV/Å\r\n\r\nforce_error\t=\t1.0D-3\r\n".encode(encoding))
    assert resolve(path).force_error == 1e-3


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.raises(InputError, match="is empty"):
        resolve(tmp_path / "a.toml")


def test_resolved_settings_read_back_the_same(tmp_path):
    first = resolve(options={"preset": "accurate", "twists": (2, 2, 1), "md": {"steps": 3}})
    (tmp_path / "a.toml").write_text(tomli_w.dumps(first.model_dump(exclude_none=True)))
    assert resolve(tmp_path / "a.toml") == first


@pytest.mark.parametrize(
    ("options", "suggestion"),
    [
        ({"sampels": 1}, "samples"),
        ({"walkers": 8}, "sampling.walkers"),
        ({"md": {"time_step": 1}}, "md.timestep"),
        ({"optimisation_steps": 1}, "optimization_steps"),
    ],
)
def test_a_misspelt_setting_gets_a_suggestion(options, suggestion):
    with pytest.raises(InputError, match=f"Did you mean `{suggestion}`"):
        resolve(options=options)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(setting_names(Settings)),
    st.integers() | st.floats() | st.text(max_size=5) | st.lists(st.integers(), max_size=4),
)
def test_any_value_is_taken_or_refused_by_name(name, value):
    section, _, inner = name.partition(".")
    try:
        taken = resolve(options={section: {inner: value} if inner else value})
    except InputError as error:
        named = str(error).split("`")[1]
    else:
        stored, named = tomllib.loads(tomli_w.dumps(taken.model_dump(exclude_none=True))), name
        assert resolve(options=stored) == taken
        found = stored[section][inner] if inner else stored[section]
        is_number_in_text = isinstance(value, str) and not isinstance(found, str)
        assert found == (float(value) if is_number_in_text else pytest.approx(value))
    assert named == name


def test_the_manual_lists_every_setting_with_its_default():
    manual = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    for name, default in identity(Settings()).items():
        section, _, inner = name.rpartition(".")
        table = manual.partition(f"## {section or 'Top level'}\n")[2].partition("\n## ")[0]
        assert f"| `{inner}` | {'' if default is None else f'`{json.dumps(default)}`'} |" in table
