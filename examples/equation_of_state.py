"""Pressure against volume, through the Prefect flow."""

from pathlib import Path

from qmcmd.workflows import eos

options = {"preset": "quick", "optimization_steps": 0, "eos": {"scales": [0.98, 1.0, 1.02]}}
eos(str(Path(__file__).with_name("h16_displaced.xyz")), "runs/eos", options=options)
