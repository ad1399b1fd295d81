"""The first VMC state at a geometry that no warm start reaches."""

import dataclasses

from qmcmd.core.system import System
from qmcmd.io import hdf5
from qmcmd.qmc.engine import snapshot, transfer
from qmcmd.qmc.vmc import warm_start
from qmcmd.qmc.vmc.state import Context, Training, VMCState, WaveFunction
from qmcmd.qmc.wavefunction.parameters import Layout


def after(last: VMCState | None, system: System, context: Context) -> VMCState:
    """No model is shipped for pseudopotentials, so the last cell's own is the best start."""
    settings, steps = context.settings, context.settings.optimization.later_steps
    is_best = system.has_pseudopotentials and settings.wavefunction is None
    if last and (is_best or steps is not None):
        model = snapshot.model_tree(last.psi, last.setup.system)
        if transfer.fits(model, system):
            source = {"model": model | {"origin": "the last cell's wave function"}}
            vmc = from_source({"model": transfer.restricted(source, system)}, system, context)
            if steps is None or vmc.psi.model.layout != last.psi.model.layout:
                return vmc
            psi = vmc.psi._replace(curvature=last.psi.curvature)
            return vmc._replace(psi=psi, training=Training(steps))
    return from_source(transfer.find_start(system, settings), system, context)


def from_source(source: hdf5.Tree | None, system: System, context: Context) -> VMCState:
    """The `source` is what `transfer.find_start` gives."""
    if source is None:
        return warm_start.start(system, context)
    network = transfer.network_of(source["model"], context.settings)
    settings = context.settings.model_copy(update={"network": network})
    context = context._replace(settings=settings)
    if "walkers" in source:
        stored = snapshot.from_tree(source, context)
        followed = warm_start.follow(stored, system, settings, context.ranks)
        if followed and stored.psi.model.settings.precision == network.precision:
            psi = followed.psi._replace(perturbations=None)
            return followed._replace(psi=psi, training=warm_start.first_training(settings))
    vmc = warm_start.start(system, context)
    parameters, origin, age = map(source["model"].__getitem__, ("parameters", "origin", "age"))
    model = dataclasses.replace(vmc.psi.model, layout=Layout.of(parameters))
    return vmc._replace(psi=WaveFunction(model, model.layout.pack(parameters), origin, age))
