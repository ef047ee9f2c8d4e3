"""The `dassim` command."""

from dassim_jax.cli.process import prepare_process


def main() -> None:
    prepare_process()
    from dassim_jax.cli.commands import app

    app(prog_name="dassim")
