"""Engines in the test's own process, with a network as small as will do."""

import tomllib

import numpy as np
from services import TINY
from systems import assert_within

from qmcmd.io.config import merge, resolve
from qmcmd.qmc.engine.engine import Engine


def engine(folder=None, report=lambda event: None, **options):
    settings = resolve(options=merge(tomllib.loads(TINY), {"wavefunction": "scratch", **options}))
    return Engine(settings, folder, report=report)


def evaluate(system, using=None, **options):
    using = using or engine(**options)
    using.optimize(system)
    return using.measure()


def assert_agree(first, second, largest_error=np.inf):
    assert_within((first.mean, np.hypot(first.error, second.error)), second.mean, 4, largest_error)


def spread_over_error(estimates):
    """Of independent runs, as a root mean square over the components."""
    means, errors = np.swapaxes(estimates, 0, 1)
    return np.sqrt(np.mean(means.var(0, ddof=1) / np.mean(errors**2, axis=0)))
