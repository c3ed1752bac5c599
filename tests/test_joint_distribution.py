"""Geweke's test of the whole sweep.

Chains start from the prior, then alternate a sweep with a fresh draw of the readings. If every
block is right, they keep the prior as their law. The chains are independent, so the change in
any statistic has an exact standard error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.data.signals import Signal
from circssm_jax.kernels import density, sweep
from circssm_jax.kernels.paper_form import archive, path_spectrum, short_memory
from circssm_jax.kernels.paper_form.coordinates import vector_of
from circssm_jax.kernels.tracking import volatility_path
from circssm_jax.model import solver
from circssm_jax.model.problem import pose
from circssm_jax.model.regression import gp_paths, mean_at
from circssm_jax.model.simulation import sample_prior, sample_readings
from circssm_jax.model.timeline import lay_out
from circssm_jax.randomness import light_key
from circssm_jax.xla import compiler_options, marking_loops

CHAINS, SWEEPS, LIMIT = 2500, 12, 4.5
ROUGH_TO_SMOOTH = cs.LogNormal(0.7, 0.6)
UNEVEN = np.cumsum([1, 1, 0.3, 1, 1, 3, 1.3, 1, 0, 1, 1, 1, 0.6, 1, 1, 1])
FEATURES = {"periods": (5,), "covariates": ("speed",), "circular_covariates": ("tide",)}

CASES = {
    "paper with trends": (
        cs.Model.preset(
            "simulation",
            sigma_f=cs.LogNormal(1, 0.7),
            sigma_g=ROUGH_TO_SMOOTH,
            sigma_eps=cs.InverseGamma(6, 1),
            sigma_eta=cs.InverseGamma(6, 1),
        ),
        np.arange(6),
    ),
    "paper without": (
        cs.Model.paper(
            beta_f_mean=(0, 0, 0.3, 0),
            beta_f_sd=(3, 0, 1, 1),
            beta_g_mean=(0, 0, 1, 1),
            beta_g_sd=(2, 0, 0, 0),
            sigma_f=ROUGH_TO_SMOOTH,
        ),
        np.arange(5),
    ),
    "tracking": (
        cs.Model.tracking(**FEATURES, rounding=np.radians(22.5)).with_scales(
            sigma_g=cs.LogNormal(0.15, 0.5),
            time_scale_g=cs.LogNormal(5, 0.7),
            tails_eps=cs.LogNormal(2, 0.4),
            tails_eta=cs.LogNormal(2, 0.4),
        ),
        UNEVEN,
    ),
    "every other option": (
        cs.Model(
            observation=cs.Equation(
                degree=-1,
                noise=cs.LogNormal(0.3, 0.5),
                tails=cs.LogNormal(1, 0.5),
                amplitude=cs.LogNormal(0.4, 0.5),
                time_scale=cs.LogNormal(1.5, 0.8),
                intercept=cs.Normal(0, 2),
                **FEATURES,
            ),
            evolution=cs.Equation(
                degree=-1,
                noise=cs.LogNormal(0.4, 0.5),
                trend=cs.Normal(0, 0.3),
                sin=cs.Normal(0.5, 0.3),
            ),
            rounding=np.radians(10),
        ),
        np.arange(6),
    ),
    "vanes and a known state": (
        cs.Model(
            cs.Equation(
                cs.LogNormal(0.15, 0.5),
                degree=1,
                tails=2,
                speed_power=1,
                intercept=cs.Normal(1, 0.3),
            ),
            cs.Equation(cs.LogNormal(0.3, 0.5), degree=1),
            volatility=cs.Volatility(),
            channels=[
                cs.Channel(
                    "b",
                    cs.Equation(
                        cs.LogNormal(0.2, 0.5), degree=1, sin=cs.Normal(0, 0.2), harmonics=2
                    ),
                    rounding=0.3,
                ),
                cs.Channel("known", cs.Equation(0.02, degree=1), "state"),
            ],
            events=[cs.Step("b", 4, cs.Normal(1, 0.3)), cs.Fault("b", 2, 2)],
        ),
        np.arange(6),
    ),
    "the paper's form with counts, a linear reading and a known state": (
        dataclasses.replace(
            cs.Model.paper(sigma_f=0.5, sigma_g=0.6),
            channels=[
                cs.Channel(
                    "n",
                    cs.Equation(
                        cs.LogNormal(0.5, 0.5), intercept=cs.Normal(1, 0.5), cos=cs.Normal(1, 0.5)
                    ),
                    "count",
                ),
                cs.Channel(
                    "u",
                    cs.Equation(
                        cs.LogNormal(0.4, 0.5), amplitude=0.5, tails=1, sin=cs.Normal(1, 0.5)
                    ),
                    "linear",
                ),
                cs.Channel("known", cs.Equation(0.1, degree=1), "state"),
            ],
        ),
        np.arange(5),
    ),
}


def make_problem(model, times):
    rng = np.random.default_rng(0)
    angles = rng.normal(0, 0.3, len(times))
    angles[2] = np.nan
    covariates = {name: rng.uniform(0, 6, len(times)) for name in ("speed", "tide")}
    others = {
        one.name: Signal(one.kind, np.where(np.arange(len(times)) % 3 == place, np.nan, 0))
        for place, one in enumerate(model.channels)
    }
    series = cs.Series(
        angles, times, covariates=covariates, speed=covariates["speed"], others=others
    )
    timeline = lay_out(series, model)
    problem = pose(model, timeline, model.rounding)
    # The last step is padding, as in SMC and in batches.
    return problem._replace(length=problem.length - 1)


def with_readings(problem, readings):
    pairs = zip(problem.channels, readings, strict=True)
    return problem._replace(channels=tuple(channel._replace(y=y) for channel, y in pairs))


def statistics(position, y, problem):
    x, both = position.x[:-1], density.curves(position, problem)
    values = [jnp.cos(x), jnp.sin(x), jnp.cos(jnp.diff(x)), position.volatility]
    values.append(position.volatility**2)
    data = [
        with_readings(problem, y).data(one.form.slot, position.x) for one in problem.regressions
    ]
    for regression, own, curve, (inputs, outputs, counts) in zip(
        problem.regressions, position.parameters, both, data, strict=True
    ):
        mean = mean_at(regression.form, curve, inputs)
        residual = jnp.log1p(outputs) - mean if regression.form.kind == "count" else outputs - mean
        misfit = (2 - 2 * jnp.cos(residual)) / (curve.variances[0] + regression.rounding**2 / 12)
        values.append(jnp.where(counts, jnp.log1p(misfit), 0).sum()[None])
        paths = gp_paths(regression, own)[::3].ravel()
        for deviation in (
            own.beta - regression.beta_mean,
            own.log_scales - regression.scale_prior.centre,
            paths,
        ):
            values += [deviation, jnp.abs(deviation)]
    return jnp.concatenate(values)


def with_archive(key, state, problem):
    """The state with an archive that is lumpy and beside the point: no step may depend on it."""
    if state.tuning.archive is None:
        return state
    keys = jax.random.split(key, 5)
    points = jax.lax.map(lambda k: vector_of(sweep.init(k, problem).position, problem), keys[1:])
    # A high power leaves a few arcs with most of the weight, so the lattice crowds about them.
    uneven = jax.random.uniform(keys[0], state.tuning.archive.occupancy.shape, jnp.float32) ** 40
    known = state.tuning.archive._replace(
        visited=jnp.repeat(points, archive.VISITED // 4, axis=0),
        root=2 * state.tuning.archive.root,
        occupancy=uneven,
    )
    return state._replace(tuning=state.tuning._replace(archive=known))


def z_scores(case, x64=True, step=sweep.step, parallel=False):
    def chain(key, problem):
        prior_key, state_key, archive_key, sweep_key = jax.random.split(light_key(key), 4)
        position, y = sample_prior(prior_key, problem)
        state = sweep.init(state_key, problem)._replace(position=position)
        state = with_archive(archive_key, state, problem)

        def alternate(carry, key):
            step_key, reading_key = jax.random.split(key)
            state, _ = step(step_key, carry[0], with_readings(problem, carry[1]))
            y = sample_readings(reading_key, state.position, problem)
            return (state, y), statistics(state.position, carry[1], problem)

        _, later = jax.lax.scan(alternate, (state, y), jax.random.split(sweep_key, SWEEPS))
        return later[SWEEPS // 2 :].mean(axis=0) - statistics(position, y, problem)

    def run(keys, problem):
        return jax.lax.map(lambda key: chain(key, problem), keys)

    with jax.enable_x64(x64), marking_loops():
        keys = jax.random.split(jax.random.key(0), CHAINS)
        compiled = jax.jit(run, compiler_options=compiler_options())
        change = np.array(compiled(keys, make_problem(*case).reformed(parallel=parallel)), float)
    assert np.isfinite(change).all()
    change = change[:, change.std(axis=0) > 1e-5]
    assert change.shape[1] > 30
    return np.abs(change.mean(axis=0)) / change.std(axis=0) * np.sqrt(CHAINS)


EVERY_RUN = ("paper with trends", "tracking", "vanes and a known state")


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in EVERY_RUN else pytest.mark.slow) for case in CASES],
)
def test_the_sweep_keeps_the_joint_distribution(case):
    assert z_scores(CASES[case]).max() < LIMIT


@pytest.mark.slow
def test_so_does_its_parallel_form():
    model = cs.Model.tracking(rounding=np.radians(10))
    assert z_scores((model, UNEVEN[:4]), parallel=True).max() < LIMIT


@pytest.mark.slow
def test_so_does_the_parallel_form_for_the_papers_model():
    assert z_scores(CASES["paper with trends"], parallel=True).max() < LIMIT


@pytest.mark.slow
def test_so_does_single_precision():
    assert z_scores(CASES["tracking"], x64=False).max() < LIMIT


@pytest.mark.slow
def test_so_does_a_series_longer_than_the_sketch(monkeypatch):
    monkeypatch.setattr(path_spectrum, "_LONGEST", 3)
    assert z_scores(CASES["paper without"]).max() < LIMIT


def jump_z_scores(case, parallel=False):
    """The jumps alone: a sweep would hide a slip."""

    def jump(key, state, problem):
        return sweep.blocks_for(problem)[0](key, state, problem)

    return z_scores(case, step=jump, parallel=parallel)


ROUNDED_AND_HEAVY = dataclasses.replace(
    cs.Model.paper(sigma_f=ROUGH_TO_SMOOTH, rounding=0.4).with_scales(tails_eps=1.5),
    volatility=cs.Volatility(),
)
JUMPING = {
    "default": (cs.Model.paper(), np.arange(20)),
    "whale": (cs.Model.preset("whale", sigma_f=cs.LogNormal(0.6, 0.2)), np.arange(7)),
    "rounded, heavy and uneven": (ROUNDED_AND_HEAVY, UNEVEN[:7]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", JUMPING)
def test_the_jumps_between_windings_keep_it_alone(case):
    assert jump_z_scores(JUMPING[case]).max() < LIMIT


@pytest.mark.slow
def test_so_do_they_in_the_parallel_form():
    assert jump_z_scores((cs.Model.paper(), np.arange(5)), parallel=True).max() < LIMIT


@pytest.mark.slow
def test_so_do_they_when_the_filters_stand_in_is_poor(monkeypatch):
    monkeypatch.setattr(short_memory, "_DAMPING", 6 * short_memory._DAMPING)
    assert jump_z_scores((cs.Model.paper(), np.arange(7))).max() < LIMIT


@pytest.mark.slow
def test_a_jump_that_forgets_its_proposal_density_is_caught(monkeypatch):
    propose = archive.propose
    monkeypatch.setattr(archive, "propose", lambda *given: (propose(*given)[0], 0.0))
    assert jump_z_scores((cs.Model.paper(), np.arange(7))).max() > LIMIT


def drop_the_determinant(monkeypatch, share=1.0):
    right = solver.log_marginal

    def wrong(factor):
        return right(factor) + 0.5 * share * jnp.log(factor.variance).sum()

    monkeypatch.setattr(solver, "log_marginal", wrong)


def forget_the_block_ends(monkeypatch):
    monkeypatch.setattr(
        volatility_path, "_bridge", lambda path, blocks, problem: path * (blocks.place > 0)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "break_it"),
    [
        ("paper with trends", drop_the_determinant),
        ("tracking", forget_the_block_ends),
    ],
)
def test_a_broken_block_is_caught(case, break_it, monkeypatch):
    break_it(monkeypatch)
    assert z_scores(CASES[case]).max() > LIMIT
