"""The paper's model written plainly in NumPy. It shares no code with the package."""

import numpy as np
from scipy import stats

TAU = 2 * np.pi
NUGGET = 1e-6


def wrapped_normal(residual, sd):
    reach = 3 + int(np.max(sd))
    residual = (np.asarray(residual) + np.pi) % TAU - np.pi
    bells = (np.exp(-0.5 * ((residual + TAU * k) / sd) ** 2) for k in range(-reach, reach + 1))
    return sum(bells) / (sd * np.sqrt(TAU))


def h(t, z):
    t, z = np.broadcast_arrays(t, z)
    return np.stack([np.ones(z.shape), t, np.cos(z), np.sin(z)], axis=-1)


def c(sigma, t1, z1, t2, z2):
    return np.exp(-(sigma**4) * np.subtract.outer(t1, t2) ** 2) * np.cos(np.subtract.outer(z1, z2))


def draw_scale(scale, count, rng):
    if isinstance(scale, float):
        return np.full(count, scale)
    if hasattr(scale, "alpha"):
        return np.sqrt(scale.gamma / rng.chisquare(scale.alpha, count))
    return scale.median * np.exp(scale.spread * rng.standard_normal(count))


def draw_prior(model, steps, count, rng, grid=None):
    """Draws of the paper's model; with a look-up `grid`, of its approximation."""
    t = np.arange(1.0, steps + 1)
    draws = {"x0": rng.vonmises(model.x0_mean, model.x0_concentration, count)}
    for letter, noise, equation in (("f", "eps", model.observation), ("g", "eta", model.evolution)):
        priors = [equation.intercept, equation.trend, equation.cos, equation.sin]
        draws[f"beta_{letter}"] = np.stack([rng.normal(p.mean, p.sd, count) for p in priors], 1)
        draws[f"sigma_{letter}"] = draw_scale(equation.amplitude, count, rng)
        draws[f"sigma_{noise}"] = draw_scale(equation.noise, count, rng)

    def paths(sigma):
        sigma = sigma[:, None, None]
        in_time = np.exp(-(sigma**4) * np.subtract.outer(t, t) ** 2) + 1e-9 * np.eye(steps)
        return sigma * np.linalg.cholesky(in_time) @ rng.standard_normal((count, steps, 2))

    g_paths, f_paths = paths(draws["sigma_g"]), paths(draws["sigma_f"])
    if grid is not None:
        sigma_g = model.evolution.amplitude
        matrix = c(sigma_g, *grid, *grid) + NUGGET * np.eye(len(grid[0]))
        table = rng.multivariate_normal(np.zeros(len(matrix)), sigma_g**2 * matrix, count)
    x = [draws["x0"]]
    for i in range(steps):
        rows = h(t[i], x[-1])
        wiggle = (rows[:, 2:] * g_paths[:, i]).sum(1)
        if grid is not None:
            s = c(sigma_g, np.full(count, t[i]), x[-1], *grid)
            weights = np.linalg.solve(matrix, s.T).T
            left = sigma_g * np.sqrt(1 + NUGGET - (weights * s).sum(1))
            wiggle = (weights * table).sum(1) + left * rng.standard_normal(count)
        x.append(rng.normal((rows * draws["beta_g"]).sum(1) + wiggle, draws["sigma_eta"]) % TAU)
    draws["x"] = np.stack(x[1:], axis=1)
    rows = h(t, draws["x"])
    draws["f"], draws["sd"] = (rows * draws["beta_f"][:, None]).sum(2), draws["sigma_eps"][:, None]
    if (draws["sigma_f"] ** 4 > 40).all():  # f* is white to rounding, so it integrates out
        draws["sd"] = np.hypot(draws["sd"], draws["sigma_f"][:, None])
    else:
        draws["f"] += (rows[..., 2:] * f_paths).sum(2)
    draws["y"] = rng.normal(draws["f"], draws["sd"]) % TAU
    return draws


def importance_sample(model, y, count=300_000, grid=None):
    """Prior draws one step past the data, and the likelihood of each."""
    draws = draw_prior(model, len(y) + 1, count, np.random.default_rng(11), grid)
    seen = np.flatnonzero(np.isfinite(y))
    terms = wrapped_normal(np.asarray(y)[seen] - draws["f"][:, seen], draws["sd"])
    return draws, terms.prod(axis=1)


def log_scale_prior(scale, sigma):
    """The density of log σ."""
    if isinstance(scale, float):
        return 0.0
    return stats.invgamma.logpdf(sigma**2, scale.alpha / 2, scale=scale.gamma / 2) + np.log(
        sigma**2
    )


def paper_log_joint(model, y, grid, v):
    """The paper's joint density, as a density of the log σ's. `y` has T + 1 entries."""
    t = np.arange(1.0, len(y) + 1)
    total = stats.vonmises.logpdf(v["x0"], model.x0_concentration, model.x0_mean)
    for letter, noise, equation in (("f", "eps", model.observation), ("g", "eta", model.evolution)):
        priors = [equation.intercept, equation.trend, equation.cos, equation.sin]
        for value, prior in zip(v[f"beta_{letter}"], priors, strict=True):
            total += stats.norm.logpdf(value, prior.mean, prior.sd) if prior.sd else 0
        total += log_scale_prior(equation.amplitude, v[f"sigma_{letter}"])
        total += log_scale_prior(equation.noise, v[f"sigma_{noise}"])

    def gp(values, beta, sigma, t, z):
        covariance = sigma**2 * (c(sigma, t, z, t, z) + NUGGET * np.eye(len(t)))
        return stats.multivariate_normal.logpdf(values, h(t, z) @ beta, covariance)

    total += gp(v["f"], v["beta_f"], v["sigma_f"], t, v["x"])
    total += np.nansum(stats.norm.logpdf(y + TAU * v["reading_wraps"], v["f"], v["sigma_eps"]))
    sigma, beta = v["sigma_g"], v["beta_g"]
    points = np.append(grid[0], 1), np.append(grid[1], v["x0"])
    total += gp(np.append(v["table"], v["first_g"]), beta, sigma, *points)
    unwrapped = v["x"] + TAU * v["state_wraps"]
    total += stats.norm.logpdf(unwrapped[0], v["first_g"], v["sigma_eta"])
    s = c(sigma, t[1:], v["x"][:-1], *grid)
    weights = s @ np.linalg.inv(c(sigma, *grid, *grid) + NUGGET * np.eye(len(grid[0])))
    mean = h(t[1:], v["x"][:-1]) @ beta + weights @ (v["table"] - h(*grid) @ beta)
    variance = v["sigma_eta"] ** 2 + sigma**2 * (1 + NUGGET - (weights * s).sum(1))
    return total + stats.norm.logpdf(unwrapped[1:], mean, np.sqrt(variance)).sum()


def random_walk_log_likelihood(y, sigma_eps, sigma_eta, cells=180):
    """A wrapped random walk seen with noise, from a uniform start, by a fine grid filter."""
    grid = np.arange(cells) * TAU / cells
    move = wrapped_normal(np.subtract.outer(grid, grid), sigma_eta) * TAU / cells
    belief, total = np.full(cells, 1 / cells), 0.0
    for emission in wrapped_normal(np.subtract.outer(y, grid), sigma_eps):
        belief = (move @ belief) * np.nan_to_num(emission, nan=1.0)
        total += np.log(belief.sum())
        belief /= belief.sum()
    return total


def random_walk_states(y, sigma_eps, sigma_eta, cells=180):
    """(step, cell): the smoothed probabilities of that model's states."""
    grid = np.arange(cells) * TAU / cells
    emissions = np.nan_to_num(wrapped_normal(np.subtract.outer(y, grid), sigma_eps), nan=1.0)
    return smoothed_walk(emissions, sigma_eta)


def smoothed_walk(emissions, sigma_eta):
    """The same for any (step, cell) likelihoods."""
    cells = emissions.shape[1]
    move = wrapped_normal(np.subtract.outer(*[np.arange(cells) * TAU / cells] * 2), sigma_eta)
    ahead, behind = [np.ones(cells)], [np.ones(cells)]
    for early, late in zip(emissions[:-1], emissions[:0:-1], strict=True):
        ahead.append(move @ (ahead[-1] * early) / ahead[-1].sum())
        behind.append(move @ (behind[-1] * late) / behind[-1].sum())
    joint = np.array(ahead) * emissions * np.array(behind[::-1])
    return joint / joint.sum(axis=1, keepdims=True)
