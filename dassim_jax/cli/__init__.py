"""The `dassim` command."""

import signal
import sys


def main() -> None:
    """Run the command, under a supervisor that answers signals."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C during the next import would print a traceback.
    from dassim_jax.cli.supervisor import supervise

    sys.exit(supervise(_run_command))


def _run_command() -> None:
    from dassim_jax.cli.process import prepare_process, reporting_a_full_disk

    prepare_process()
    from dassim_jax.cli.commands import app

    with reporting_a_full_disk():
        app(prog_name="dassim")
