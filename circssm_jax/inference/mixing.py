"""`mixing` under its first name. New code calls `circssm_jax.mixing`."""

from circssm_jax.analysis.mixing import mixing as mixing
