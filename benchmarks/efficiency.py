"""Smallest effective samples a second, warm-up included and compilation apart."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import circssm_jax as cs
from benchmarks import nuts
from benchmarks.common import shown, timed
from circssm_jax.analysis.rhat import mixing
from circssm_jax.running.batch import prepare, run_jobs
from circssm_jax.running.seeds import seed_key


def worst(problem, states, betas, log_scales):
    """The largest R-hat and smallest ESS over states and free parameters."""
    checks = [mixing(states, circular=True), mixing(log_scales)]
    for regression, beta in zip(problem.regressions, betas, strict=True):
        free, aliased = regression.beta_sd > 0, np.arange(beta.shape[-1]) < 2
        checks += [mixing(beta[..., free & aliased], True), mixing(beta[..., free & ~aliased])]
    rhat, ess = np.concatenate(checks, axis=1)
    return {"r_hat": rhat.max(), "ess": ess.min()}


def ours(series, model, method, settings):
    cold, _ = timed(cs.fit, series, model, method, draws=10)
    seconds, fit = timed(cs.fit, series, model, method, **settings)
    draws, problem = fit.draws, fit.problem()
    scales = np.log([draws[name] for name in model.learned_scales]).reshape(-1, 4, fit.run.kept)
    mixed = worst(
        problem, draws["states"], (draws["beta_f"], draws["beta_g"]), scales.transpose(1, 2, 0)
    )
    return {"first_call_seconds": cold, "seconds": seconds} | mixed, problem


def with_nuts(problem, warmup, draws):
    chain, jobs = nuts.chain(warmup, draws), [(seed_key(0, i), problem) for i in range(4)]
    compiling, _ = timed(lambda: prepare(chain, jobs[0], wait=True))
    seconds, chains = timed(run_jobs, chain, jobs)
    position = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    log_scales = np.stack([own.log_scales for own in position.parameters], axis=2)[
        ..., problem.learned
    ]
    mixed = worst(problem, position.x, [own.beta for own in position.parameters], log_scales)
    return {"first_call_seconds": compiling, "seconds": seconds} | mixed


def run(settings):
    length = 20 if settings.quick else 100
    # A steady stretch, where no turn is ambiguous and NUTS can converge.
    steady = np.cumsum(np.random.default_rng(0).normal(0, 6, length))
    steady = np.round(200 + steady + np.random.default_rng(1).normal(0, 6, length))
    cases = {
        "simulation preset": (
            cs.simulate("study", length).series,
            cs.Model.preset("simulation"),
            100,
        ),
        "tracking": (cs.Series.from_values(steady, units="degrees"), cs.Model.tracking(), 500),
    }
    rows = []
    for name, (series, model, nuts_draws) in list(cases.items())[: 1 if settings.quick else 2]:
        draws = 20 if settings.quick else 3000
        results = {}
        results["default"], problem = ours(series, model, "auto", {"draws": draws})
        if name != "tracking":
            results["paper"], _ = ours(series, model, "paper", {"draws": draws, "thin": 4})
        results["NUTS"] = with_nuts(problem, *[10 if settings.quick else nuts_draws] * 2)
        for sampler, row in results.items():
            rate = {"ess_per_second": row["ess"] / row["seconds"]}
            rows.append(shown({"problem": name, "sampler": sampler} | row | rate))
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    labels = [f"{row['problem']}: {row['sampler']} (R-hat {row['r_hat']:.2f})" for row in rows]
    ax.barh(labels[::-1], [row["ess_per_second"] for row in rows[::-1]], log=True)
    ax.set_xlabel("smallest ESS a second")
    figure.savefig(settings.out / "efficiency.png")
    return rows
