"""The `dassim` command."""

from dassim_jax.cli.commands import app
from dassim_jax.cli.process import prepare_process


def main() -> None:
    prepare_process()
    app(prog_name="dassim")
