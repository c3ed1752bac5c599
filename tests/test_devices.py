"""Other hardware, and driving the sweeps by hand."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.circular import summaries
from circssm_jax.model.timeline import lay_out
from circssm_jax.running import batch
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.seeds import seed_key
from circssm_jax.running.targets import make_target
from tests import on_devices


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "tests.on_devices", *map(str, arguments)]
    # For so few sweeps, optimising the code takes far longer than running it.
    environment |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    return subprocess.Popen(command, env=os.environ | environment)


def test_four_devices_agree_with_one(tmp_path):
    process = launch(tmp_path / "four.npy", 4, "auto,paper", JAX_NUM_CPU_DEVICES="4")
    expected = on_devices.states(["auto", "paper"])
    assert process.wait(300) == 0
    assert summaries.distance(np.load(tmp_path / "four.npy"), expected).max() < 1e-6


def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        launch(tmp_path / f"{i}.npy", 2, "auto", address, i, no_proxy="127.0.0.1") for i in (0, 1)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for i in (0, 1):
        assert (
            summaries.distance(np.load(tmp_path / f"{i}.npy"), on_devices.states(["auto"])).max()
            < 1e-6
        )


@pytest.mark.parametrize(
    ("method", "model", "precision"),
    [
        ("paper", cs.Model.paper(), "float64"),
        ("auto", cs.Model.paper(), "float64"),
        ("auto", cs.Model.preset("whale"), "float64"),
        ("auto", cs.Model.tracking((5,)), "float32"),
    ],
)
def test_a_chunk_lowers_for_cuda_with_no_host_callback(method, model, precision):
    sampler, timeline = SAMPLERS[method], lay_out(cs.Series(on_devices.Y), model)
    target = make_target(model, timeline, 0.1 * (model.rounding == "auto"), method)
    key = seed_key(0)
    state = batch.result_shape(sampler.start, (key, target, np.int32(0)), precision)
    job = (key, state, target, *np.zeros(3, np.int32))
    chains = jax.tree.map(lambda leaf: np.stack([leaf] * 3), job)
    with jax.enable_x64(precision == "float64"):
        exported = jax.export.export(jax.jit(jax.vmap(sampler.advance)), platforms=["cuda"])(
            *chains
        )
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls), calls
    assert "stablehlo.infeed" not in text and "stablehlo.outfeed" not in text


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_sweep_is_a_blackjax_algorithm(method, x64):
    from blackjax.base import SamplingAlgorithm
    from blackjax.util import run_inference_algorithm

    model = on_devices.WALK if method == "auto" else cs.Model.preset("wind")
    algorithm, traces = cs.algorithm(on_devices.Y, model, method), []
    assert isinstance(algorithm, SamplingAlgorithm)

    @jax.jit
    @jax.vmap
    def chain(key):
        traces.append(key)
        first, rest = jax.random.split(key)
        state = algorithm.init(rng_key=first)
        return run_inference_algorithm(rest, algorithm, 40, initial_state=state)[1][0]

    chain(jax.random.split(jax.random.key(0), 3))
    states = chain(jax.random.split(jax.random.key(1), 3))
    x = np.array(states.position.x[..., 1:] if method == "auto" else states.x[..., :-1])
    assert len(traces) == 1 and x.shape == (3, 40, 18) and (x.std(axis=1) > 0).mean() > 0.9
    if method == "auto":
        assert summaries.distance(summaries.mean(x, (0, 1)), on_devices.Y).mean() < 0.15
