"""The `dassim` command."""

from dassim_jax.cli.commands import app


def main() -> None:
    app(prog_name="dassim")
