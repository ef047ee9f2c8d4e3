"""The `dassim` command."""

import signal
import sys

from dassim_jax.cli.signals import SIGNALED, stopping_by_exception


def main() -> None:
    """Run the command with the arguments in `sys.argv`, and raise SystemExit with its status.

    The work is done under a supervisor that answers signals. It stays in this process if the caller is a program
    that would notice a second one.
    """
    try:
        from dassim_jax.cli.supervisor import start_method, supervise

        if (method := start_method()) is not None:
            sys.exit(supervise(_run_command, method))
        with stopping_by_exception():
            _run_command()
    except KeyboardInterrupt:  # During an import, before anything else handles it.
        sys.exit(SIGNALED + signal.SIGINT)


def _run_command() -> None:
    from dassim_jax.cli.process import prepare_process, reporting_a_full_disk

    prepare_process()
    from dassim_jax.cli.commands import app

    with reporting_a_full_disk():
        app(prog_name="dassim")
