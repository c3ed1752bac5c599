"""Run by `test_devices.py`: fit with both samplers on whatever devices this process has."""

import sys
import warnings

import jax
import numpy as np

import circssm_jax as cs

Y = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 18)) % (2 * np.pi)
WALK = cs.Model(cs.Equation(0.2, degree=1), cs.Equation(0.3, degree=1, amplitude=0.2, time_scale=4))


def states(methods):
    models = {"auto": WALK, "paper": cs.Model.preset("wind")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ConvergenceWarning)
        fits = [cs.fit(Y, models[name], name, chains=6, warmup=5, draws=10) for name in methods]
    if jax.process_index() == 0:  # as the manual says: one process alone may use the result
        assert len(fits[0].forecast(2).summary()) == 2 and len(fits[0].summary())
    return np.array([fit.posterior["x"] for fit in fits])


if __name__ == "__main__":
    out, devices, methods, *cluster = sys.argv[1:]
    if cluster:
        address, process = cluster
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    assert jax.device_count() == int(devices)
    np.save(out, states(methods.split(",")))
