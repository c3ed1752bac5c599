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
from circssm_jax import limits
from circssm_jax.api import planning
from circssm_jax.circular import summaries
from circssm_jax.filtering import passes
from circssm_jax.model.timeline import lay_out
from circssm_jax.running import batch, hardware
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.seeds import seed_key
from circssm_jax.running.targets import in_parallel, make_target
from circssm_jax.xla import marking_loops
from tests import on_devices, reference
from tests.conftest import farm, quick_fit, vanes


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "tests.on_devices", *map(str, arguments)]
    # For so few sweeps, optimising the code takes far longer than running it.
    environment |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    return subprocess.Popen(command, env=os.environ | environment)


@pytest.mark.slow
def test_four_devices_agree_with_one(tmp_path):
    process = launch(tmp_path / "four.npy", 4, "auto,paper", JAX_NUM_CPU_DEVICES="4")
    expected = on_devices.states(["auto", "paper"])
    assert process.wait(300) == 0
    assert summaries.distance(np.load(tmp_path / "four.npy"), expected).max() < 1e-6


@pytest.mark.slow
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
def test_a_parallel_chunk_lowers_for_cuda_with_no_host_callback(method, model, precision):
    sampler, timeline = SAMPLERS[method], lay_out(cs.Series(on_devices.Y), model)
    target = in_parallel(
        make_target(model, timeline, 0.1 * (model.rounding == "auto"), method), True
    )
    key = seed_key(0)
    state = batch.result_shape(sampler.start, (key, target, np.int32(0)), precision)
    job = (key, state, target, np.arange(25, dtype=np.int32))
    chains = jax.tree.map(lambda leaf: np.stack([leaf] * 3), job)
    with jax.enable_x64(precision == "float64"):
        exported = jax.export.export(jax.jit(jax.vmap(sampler.scan)), platforms=["cuda"])(*chains)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls), calls
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert precision == "float64" or (products and all("HIGHEST" in line for line in products))
    with jax.enable_x64(precision == "float64"):
        traced = str(jax.make_jaxpr(jax.vmap(sampler.scan))(*chains))
    assert "while[" not in traced or (method == "paper" and "gamma" in traced)
    assert "stablehlo.infeed" not in text and "stablehlo.outfeed" not in text


def test_every_program_of_a_parallel_training_lowers_for_cuda(monkeypatch):
    program, asked = batch._program, {}

    def noted(function, job, precision, stack=0):
        asked[function, next((one for one in job if isinstance(one, passes.Grid)), None)] = (
            job,
            precision,
        )
        return program(function, job, precision, stack)

    monkeypatch.setattr(batch, "_program", noted)
    cs.train(cs.load_sample(), parallel_in_time=True).states()
    cs.clean(vanes(farm(300)[1])).states()
    modules = {function.__module__.split(".")[1] for function, _ in asked}
    assert {"filtering", "learning", "sensors"} <= modules
    assert any(function is passes.forward and grid.parallel for function, grid in asked)
    for (function, _), (job, precision) in asked.items():
        with jax.enable_x64(precision == "float64"), marking_loops(False):
            text = jax.jit(function).trace(*job).lower(lowering_platforms=("cuda",)).as_text()
        calls = set(re.findall(r"custom_call @(\w+)", text))
        assert all(call.startswith("cu") for call in calls), (function, calls)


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


def test_many_short_chains_find_the_reference_posterior():
    y = on_devices.Y[:6]
    model = cs.Model(cs.Equation(0.2, degree=1), cs.Equation(0.3, degree=1), x0_concentration=0)
    fit = cs.fit(y, model, chains=256, groups=8, warmup=50)
    assert fit.converged and fit.run.kept <= 60 and "nested R-hat" in repr(fit)
    values = np.sin(fit.posterior["x"].to_numpy())
    expected = reference.random_walk_states(y, 0.2, 0.3) @ np.sin(np.arange(180) * np.pi / 90)
    error = values.std(axis=(0, 1)) / np.sqrt(cs.mixing(values, groups=8)[1])
    assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * error).all()


def test_nested_rhat_flags_groups_that_are_stuck_in_different_modes():
    with pytest.warns(cs.ConvergenceWarning):
        fit = cs.fit(on_devices.Y, cs.Model.preset("wind"), "paper", 32, 200, 10, groups=4)
    assert fit.diagnostics.table["r_hat"].max() > 1.2


def test_stacked_chains_scan_to_the_draws_that_lone_ones_loop_to(monkeypatch):
    options = {"chains": 2, "warmup": 30, "draws": 9, "thin": 4}
    looped = quick_fit(on_devices.Y, on_devices.WALK, **options).posterior["x"]
    monkeypatch.setattr(batch, "vectorised", lambda: True)
    scanned = quick_fit(on_devices.Y, on_devices.WALK, **options).posterior["x"]
    assert summaries.distance(looped, scanned).max() < 1e-6


def test_stacks_are_cut_to_the_memory_and_padded_to_few_sizes(monkeypatch):
    def double(values):
        return 2 * values

    def sizes():
        return {name[3] for name in batch._programs if name[0] is double}

    monkeypatch.setattr(batch, "vectorised", lambda: True)
    jobs = [(np.full(1000, float(i)),) for i in range(13)]
    for count in (13, 11, 7, 4):
        assert [out[0] for out in batch.run_jobs(double, jobs[:count])] == list(
            range(0, 2 * count, 2)
        )
    assert sizes() == {16}
    monkeypatch.setattr(limits, "STACK_BYTES", 70_000)
    assert batch.run_jobs(double, jobs)[12][0] == 24 and sizes() == {16, 4}


@pytest.mark.parametrize(("series", "expected"), [(1, "cpu"), (2000, "gpu")])
def test_the_cost_model_chooses_the_device(monkeypatch, series, expected):
    class Card:
        platform, process_index = "gpu", 0

        def memory_stats(self):
            return {"bytes_limit": 16e9}

    find = hardware.find
    monkeypatch.setattr(hardware, "accelerator", lambda: "gpu")
    monkeypatch.setattr(hardware, "cores", lambda: 2)
    monkeypatch.setattr(
        hardware, "find", lambda name, **_: (Card(),) if name == "gpu" else find(name)
    )
    model = cs.Model.tracking()
    problem = make_target(model, lay_out(cs.Series(on_devices.Y), model), 0.1, "auto")
    assert planning.place(problem, series)[0].device == expected
    plan, _ = planning.place(problem, device="gpu")
    assert plan.parallel_in_time and plan.groups == 8 and plan.chains >= 256


def test_an_absent_device_is_named():
    with pytest.raises(cs.InputError, match="'tpu' is not available"):
        cs.fit(on_devices.Y, device="tpu")
