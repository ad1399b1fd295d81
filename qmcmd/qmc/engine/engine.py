"""The stateful shell around the physics. Every rank runs the same calls in the same order."""

import dataclasses
import math
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from qmcmd.core import gpus, units
from qmcmd.core.kernels import cache, compiler
from qmcmd.core.progress import Event, Report, method_text, silent
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.errors import CalculationError
from qmcmd.io import checkpoint, hdf5
from qmcmd.qmc.dmc import projection
from qmcmd.qmc.engine import pretraining, self_test, snapshot, starts
from qmcmd.qmc.observables.measurement import Measurement
from qmcmd.qmc.optimization import stopping
from qmcmd.qmc.vmc import comparison, measuring, optimizing, warm_start
from qmcmd.qmc.vmc.description import describe
from qmcmd.qmc.vmc.state import Context, VMCState
from qmcmd.settings import VMCSettings

SECONDS_BETWEEN_CHECKPOINTS = 30
FEWEST_CPU_WALKERS, FEWEST_GPU_WALKERS = 64, 4096  # that are worth a further rank on a frame
Result = tuple[Measurement, dict[str, Any]]  # with the optimisation's history
# BLAS threads spin against those of XLA, and would make the rounding depend on the core count.
one_blas_thread = threadpool_limits.wrap(limits=1, user_api="blas")


class Engine:
    """With a `folder`, it saves checkpoints there. Only the first rank reports and writes."""

    def __init__(
        self,
        settings: VMCSettings,
        folder: Path | None = None,
        ranks: Ranks | None = None,
        report: Report = silent,
    ) -> None:
        self.settings, self.folder, self.ranks = settings, folder, ranks or Ranks()
        self.report = report if self.ranks.rank == 0 else silent
        self.vmc: VMCState | None = None
        self._beads: list[VMCState] = []  # of a path integral
        self.stop_requested = False  # set from another thread or a signal handler
        self._method: dict[str, str] = {}
        self._draws = 0  # random streams handed out
        self._frames = 0  # that the caller has stored
        self._projection: projection.Progress | None = None  # from a checkpoint

    def devices(self) -> list[str]:
        if any(self.ranks.gather(bool(self.ranks.gpu and not compiler.gpu_memory()))):
            self.report(Event(f"Warning: {gpus.UNUSED}"))
        return self.ranks.gather(jax.local_devices()[0].device_kind)

    def restore(self) -> int:
        """Continue from the folder's checkpoint, and return the number of frames behind it."""
        assert self.folder is not None
        tree, warning = checkpoint.load(self.folder)
        if warning:
            self.report(Event(f"Warning: {warning}"))
        self._draws, self._frames = tree["draws"], tree["frames"]
        self._projection = (
            projection.Progress(**tree["projection"]) if "projection" in tree else None
        )
        if "ensemble" in tree:
            random = self.ranks.random(self.settings.seed, self._draws, 0)
            context = Context(self.settings, self.ranks, random)
            self.vmc = snapshot.from_tree(tree["ensemble"], context)
            beads = sorted(tree.get("beads", {}).items())
            self._beads = [snapshot.whole_from_tree(each, self.settings) for _, each in beads]
        return self._frames

    def save(self, frames: int | None = None) -> None:
        self._frames = self._frames if frames is None else frames
        self._save(self.vmc, self._draws)

    def _save(self, state: VMCState | None, draws: int, **more: hdf5.Tree) -> None:
        if self.folder is None:
            return
        vmc = state and snapshot.to_tree(state, self.ranks)
        if self.ranks.rank == 0:
            tree: hdf5.Tree = {"draws": draws, "frames": self._frames, "ensemble": vmc, **more}
            beads = {f"{n:04}": snapshot.to_tree(x, Ranks()) for n, x in enumerate(self._beads)}
            tree["beads"] = beads or None
            checkpoint.save(self.folder, tree)

    @one_blas_thread
    def optimize(self, system: System, bulk: bool | None = None) -> dict[str, Any]:
        """Move to `system` and optimise there, with `bulk` if given. Returns the `history`."""
        cache.make_room()
        if bulk is not None:
            self.settings = self.settings.model_copy(update={"bulk": bulk})
        followed = self.vmc and warm_start.follow(self.vmc, system, self.settings, self.ranks)
        self._projection = self._projection if followed is self.vmc else None
        self._train(followed or starts.after(self.vmc, system, self._context()))
        return self.history()

    def _train(self, start: VMCState) -> None:
        self.vmc, saved = start, time.monotonic()
        method, known = describe(start, self.settings, self.ranks), self._method
        if news := method_text({n: text for n, text in method.items() if known.get(n) != text}):
            self.report(Event(news))
        self._method = method
        for vmc in optimizing.optimize(start, lambda: self._context(self.report)):
            self.vmc = vmc
            if (progress := vmc.training).energies:
                note = f"E = {np.mean(progress.energies[-10:]) * units.ENERGY:.2f} eV"
                self.report(Event(note, "optimising", len(progress.energies), progress.planned))
            overdue = time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS
            if self.ranks.broadcast(overdue or self.stop_requested):
                self.save()
                saved = time.monotonic()
                self._stop_if_asked()
        if not (start.training.finished or start.training.warm):
            self.save()

    def history(self) -> dict[str, Any]:
        """The method, and each optimisation step's energy and variance at this geometry."""
        assert self.vmc is not None
        progress = self.vmc.training
        return {
            "energies": np.array(progress.energies),
            "variances": np.array(progress.variances),
            "rollbacks": progress.rollbacks,
            "method": self._method,
        }

    @one_blas_thread
    def measure(
        self, force_error: float | None = None, stress_error: float | None = None
    ) -> Measurement:
        """At the geometry last optimised, and further optimised if the wanted errors need it.

        Those are in Ha / bohr and Ha / bohr^3.
        """
        assert self.vmc is not None
        periodic = self.vmc.setup.system.cell is not None
        errors = {"forces": force_error, "stress": stress_error if periodic else None}
        wanted = {name: error for name, error in errors.items() if error is not None}
        before = self.vmc, self._draws
        while True:
            outcome, walkers = measuring.measure(self.vmc, self._context(), wanted)
            self.vmc, done = self.vmc._replace(walkers=walkers), self.vmc.training
            if isinstance(outcome, Measurement):
                outcome = self._with_warnings(outcome)
                return self._projected(outcome, *before) if self.settings.dmc else outcome
            more = done._replace(planned=len(done.energies) + outcome, by_rule=False)
            self._train(self.vmc._replace(training=more._replace(finished=False)))

    def _projected(self, result: Measurement, before: VMCState, draws: int) -> Measurement:
        """Its checkpoints have the state from `before` the measurement, which a restart repeats."""
        assert self.vmc is not None
        stored, self._projection, saved = self._projection, None, time.monotonic()
        for done in projection.project(self.vmc, self._context(), stored):
            if self.ranks.broadcast(time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS):
                self._save(before, draws, projection=done._asdict())
                saved = time.monotonic()
        return projection.corrected(result, done, self.vmc.setup.system)

    def frames_at_once(self) -> int:
        """How many groups of ranks are better off with a frame each than with a share of one."""
        if self.vmc is None:
            return 1  # all ranks train the first wave function, which the groups then start from
        fewest = FEWEST_GPU_WALKERS if compiler.gpu_memory() else FEWEST_CPU_WALKERS
        return max(self.ranks.size // math.ceil(self.settings.sampling.walkers / fewest), 1)

    def side_by_side(
        self, systems: list[tuple[System, bool | None]], *wanted: float | None
    ) -> list[Result]:
        """Optimise and measure each system, with its `bulk`, on a group of its own.

        All start from the present state. That of the last system takes its place, so one
        checkpoint holds all that a restart needs.
        """
        assert self.vmc is not None
        start = snapshot.gathered(self.vmc, self.ranks)
        return [result for result, _ in self._on_groups(systems, [start] * len(systems), wanted)]

    def beads(
        self, systems: list[tuple[System, bool | None]], *wanted: float | None
    ) -> list[Result]:
        """As `side_by_side`, in turns. Each goes on from its own parameters and walkers."""
        if not self._beads:
            self.optimize(*systems[0])
            assert self.vmc is not None
            self._beads = [_lean(snapshot.gathered(self.vmc, self.ranks))] * len(systems)
        results, groups = [], self.frames_at_once()
        for turn in (slice(first, first + groups) for first in range(0, len(systems), groups)):
            found = self._on_groups(systems[turn], self._beads[turn], wanted)
            self._beads[turn] = [end for _, end in found]
            results += [result for result, _ in found]
        return results

    def _on_groups(
        self, systems: list[tuple[System, bool | None]], starts: list[VMCState], wanted: tuple
    ) -> list[tuple[Result, VMCState]]:
        """The states hold the walkers of all ranks. They share the present curvature."""
        assert self.vmc is not None
        index, group = self.ranks.split(len(systems))
        member = Engine(self.settings, None, group, self._report_or_stop)
        member._draws, member._method = self._draws, self._method
        psi = starts[index].psi._replace(curvature=self.vmc.psi.curvature)
        member.vmc = snapshot.shared_out(starts[index]._replace(psi=psi), member._context())
        member.optimize(*systems[index])
        result = member.measure(*wanted), member.history()
        end = snapshot.gathered(member.vmc, group)
        *_, last = self.ranks.gather(end if self.ranks.rank == self.ranks.size - 1 else None)
        assert last is not None
        self._draws = max(self.ranks.gather(member._draws))
        self.vmc = snapshot.shared_out(last, self._context())
        ends = self.ranks.gather(None if group.rank else (result, _lean(end)))
        return [each for each in ends if each]

    def _with_warnings(self, result: Measurement) -> Measurement:
        assert self.vmc is not None
        done, electrons = self.vmc.training, self.vmc.setup.system.electrons
        warnings = [] if done.warm else stopping.warnings(done.energies, done.variances, electrons)
        return dataclasses.replace(result, warnings=(*warnings, *result.warnings))

    @one_blas_thread
    def analyze(self, samples: int) -> dict[str, Any]:
        assert self.vmc is not None
        return comparison.compare(self.vmc, self._context(), samples)

    @one_blas_thread
    def pretrain(self, systems: list[System], steps: int) -> None:
        """Train one set of parameters on all the systems, into the folder's model file."""
        assert self.folder is not None
        random = self.ranks.random(self.settings.seed)
        context = Context(self.settings, self.ranks, random, self._report_or_stop)

        def start(system: System, source: hdf5.Tree | None) -> VMCState:
            return starts.from_source(source, system, self._context())

        pretraining.train(systems, steps, start, self.folder, context)

    def examine(self, what: str, *arguments: Any) -> Any:
        """One function of `self_test`."""
        return getattr(self_test, what)(*arguments, self if what == "sample_rate" else self.ranks)

    def close(self) -> None:
        """An engine in the caller's process holds nothing to release."""

    def _context(self, report: Report | None = None) -> Context:
        """With a random stream of its own. By default a stop may come at any report."""
        self._draws += 1
        random = self.ranks.random(self.settings.seed, self._draws)
        return Context(self.settings, self.ranks, random, report or self._report_or_stop)

    def _report_or_stop(self, event: Event) -> None:
        self.report(event)
        self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        """On this rank alone, since groups do not keep step. The launcher ends the others."""
        if self.stop_requested:
            raise CalculationError("The calculation was stopped.")


def _lean(vmc: VMCState) -> VMCState:
    """Without the curvature, which is most of its size."""
    return vmc._replace(psi=vmc.psi._replace(curvature=None))
