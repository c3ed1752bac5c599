"""The supplement's sweep with fixed σ, as one would first write it in NumPy.

It factorises the look-up matrix once and carries the density of f* from site to site, but each
proposal for an x_t factorises A_f afresh, as the supplement's formulas suggest.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

TAU, NUGGET = 2 * np.pi, 1e-6


def h(t, z):
    return np.stack([np.ones_like(z), t, np.cos(z), np.sin(z)], axis=-1)


def log_normal(value, mean, variance):
    return -0.5 * ((value - mean) ** 2 / variance + np.log(variance))


class NumpySweep:
    def __init__(self, y, model, grid_times, grid_angles, seed=0):
        self.rng, self.y, self.model = np.random.default_rng(seed), y, model
        self.t = np.arange(1.0, len(y) + 2)
        self.grid_times, self.grid_angles = grid_times, grid_angles
        self.f_var, self.eps_var = model.observation.amplitude**2, model.observation.noise**2
        self.g_var, self.eta_var = model.evolution.amplitude**2, model.evolution.noise**2
        self.in_time = np.exp(-(self.f_var**2) * np.subtract.outer(self.t, self.t) ** 2)
        self.grid_design = h(grid_times, grid_angles)
        self.grid_root = np.linalg.cholesky(
            self.with_grid(grid_times, grid_angles) + NUGGET * np.eye(len(grid_times))
        )
        self.beta_f, self.beta_g = np.zeros(4), np.ones(4)
        self.x = self.rng.uniform(0, TAU, len(y) + 2)  # x_0, ..., x_{T+1}
        self.f, self.first_g = np.append(y, 0), 0.0
        self.n, self.k = np.zeros(len(y)), np.zeros(len(y) + 1)
        self.table = self.grid_design @ self.beta_g

    def with_grid(self, t, z):
        in_time = np.exp(-(self.g_var**2) * np.subtract.outer(t, self.grid_times) ** 2)
        return in_time * np.cos(np.subtract.outer(z, self.grid_angles))

    def a_f(self, x):
        return self.in_time * np.cos(np.subtract.outer(x, x)) + NUGGET * np.eye(len(x))

    def f_log_density(self, x):
        root = np.linalg.cholesky(self.f_var * self.a_f(x))
        white = solve_triangular(root, self.f - h(self.t, x) @ self.beta_f, lower=True)
        return -0.5 * white @ white - np.log(np.diag(root)).sum()

    def whiten(self, values):
        return solve_triangular(self.grid_root, values, lower=True)

    def look_up(self, t, z):
        """The weights on the whitened table, and the mean and variance of g*(t, z)."""
        weights = self.whiten(self.with_grid(t, z).T).T
        mean = h(t, z) @ self.beta_g + weights @ self.whiten(
            self.table - self.grid_design @ self.beta_g
        )
        return weights, mean, self.g_var * (1 + NUGGET - (weights**2).sum(axis=-1))

    def move_log_density(self, x, t):
        """The log density of the move into x_t."""
        if t == 1:
            return log_normal(x[1] + TAU * self.k[0], self.first_g, self.eta_var)
        _, mean, variance = self.look_up(self.t[t - 1], x[t - 1])
        return log_normal(x[t] + TAU * self.k[t - 1], mean, variance + self.eta_var)

    def regress(self, rows, outputs, mean=0.0, sd=1.0):
        """Draw w ~ N(mean, sd²) given outputs = rows·w + standard noise."""
        scaled = rows * sd
        root = np.linalg.cholesky(np.eye(rows.shape[1]) + scaled.T @ scaled)
        half = solve_triangular(root, scaled.T @ (outputs - (rows * mean).sum(1)), lower=True)
        return mean + sd * solve_triangular(root.T, half + self.rng.standard_normal(len(half)))

    def walk(self, wraps, residual, variance):
        jump = self.rng.standard_normal(len(wraps)).round()
        ratio = log_normal(residual + TAU * jump, 0, variance) - log_normal(residual, 0, variance)
        return wraps + jump * (np.log(self.rng.uniform(size=len(wraps))) < ratio)

    @staticmethod
    def prior(equation):
        return np.array([(p.mean, p.sd) for p in equation.coefficients]).T

    def update_observation(self):
        rng, design = self.rng, h(self.t, self.x[1:])
        covariance = self.f_var * self.a_f(self.x[1:])
        root = np.linalg.cholesky(covariance)
        white = solve_triangular(root, np.column_stack([design, self.f]), lower=True)
        self.beta_f = self.regress(white[:, :4], white[:, 4], *self.prior(self.model.observation))
        draw = design @ self.beta_f + root @ rng.standard_normal(len(root))
        mismatch = self.y + TAU * self.n - rng.normal(draw[:-1], np.sqrt(self.eps_var))
        noisy = cho_factor(covariance[:-1, :-1] + self.eps_var * np.eye(len(self.y)))
        self.f = draw + covariance[:, :-1] @ cho_solve(noisy, mismatch)
        self.n = self.walk(self.n, self.y + TAU * self.n - self.f[:-1], self.eps_var)

    def update_evolution(self):
        rng, sd_g = self.rng, np.sqrt(self.g_var)
        noise = self.eta_var * (self.t > 1)

        def regression():
            weights, _, variance = self.look_up(self.t, self.x[:-1])
            outputs = np.append(self.first_g, (self.x[1:] + TAU * self.k)[1:])
            return weights, h(self.t, self.x[:-1]), outputs, np.sqrt(variance + noise)

        weights, design, outputs, sd = regression()
        grid_design, table = self.whiten(self.grid_design), self.whiten(self.table)
        rows = np.vstack([grid_design / sd_g, (design - weights @ grid_design) / sd[:, None]])
        targets = np.append(table / sd_g, (outputs - weights @ table) / sd)
        self.beta_g = self.regress(rows, targets, *self.prior(self.model.evolution))

        def x0_log_density(x0):
            prior = self.model.x0_concentration * np.cos(x0 - self.model.x0_mean)
            return prior + log_normal(self.first_g, *self.look_up(self.t[0], x0)[1:])

        proposal = np.float64(rng.vonmises(self.x[0], 3) % TAU)
        if np.log(rng.uniform()) < x0_log_density(proposal) - x0_log_density(self.x[0]):
            self.x[0] = proposal
        _, mean, variance = self.look_up(self.t[0], self.x[0])
        gain = variance / (variance + self.eta_var)
        mean += gain * (self.x[1] + TAU * self.k[0] - mean)
        self.first_g = rng.normal(mean, np.sqrt(gain * self.eta_var))
        weights, design, outputs, sd = regression()
        white = self.regress(weights * sd_g / sd[:, None], (outputs - design @ self.beta_g) / sd)
        self.table = self.grid_design @ self.beta_g + sd_g * self.grid_root @ white

    def update_states(self):
        rng, last = self.rng, len(self.x) - 1
        current = self.f_log_density(self.x[1:])
        for t in range(1, last + 1):
            proposal = self.x.copy()
            proposal[t] = rng.vonmises(self.x[t], 0.5 if rng.uniform() < 0.5 else 3) % TAU
            proposed = self.f_log_density(proposal[1:])
            ratio = proposed - current
            for site in range(t, min(t + 1, last) + 1):
                ratio += self.move_log_density(proposal, site) - self.move_log_density(self.x, site)
            if np.log(rng.uniform()) < ratio:
                self.x, current = proposal, proposed
        _, mean, variance = self.look_up(self.t, self.x[:-1])
        mean[0], variance[0] = self.first_g, 0
        self.k = self.walk(self.k, self.x[1:] + TAU * self.k - mean, variance + self.eta_var)

    def sweep(self, count):
        for _ in range(count):
            self.update_observation()
            self.update_evolution()
            self.update_states()
