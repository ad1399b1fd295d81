"""The equation of state."""

from qmcmd.jobs.eos import EquationOfState

from .tasks import Options, execute, job_flow, on_allocation


@job_flow("eos")
def eos(
    structure: str, output: str | None = None, config: str | None = None, options: Options = None
) -> str:
    """Energy and direct pressure at each of `eos.scales`, beside -dE/dV of the energies."""
    return execute(EquationOfState(structure, output, config, on_allocation(options)))
