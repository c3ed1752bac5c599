"""`python -m circssm_jax` is the `circssm` command."""

from circssm_jax.cli.main import main

main()
