"""`mixing` under its first name. New code calls `circssm_jax.mixing`."""

from circssm_jax.analysis.rhat import mixing as mixing
