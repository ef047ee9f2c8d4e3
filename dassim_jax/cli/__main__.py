from dassim_jax.cli import main

main()
