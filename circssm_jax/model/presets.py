"""The settings of the paper's four studies, as arguments of `Model.paper`."""

from typing import Any

SIGMAS = ("sigma_f", "sigma_eps", "sigma_g", "sigma_eta")


def _study(
    sigmas: tuple[float, ...], beta_f_mean: tuple[float, ...], beta_g_mean: tuple[float, ...]
) -> dict[str, Any]:
    return {
        **dict(zip(SIGMAS, sigmas, strict=True)),
        "beta_f_mean": beta_f_mean,
        "beta_f_sd": (1, 1, 1, 1),
        "beta_g_mean": beta_g_mean,
        "beta_g_sd": (1, 1, 0, 0),
        "step": "row",
    }


PRESETS = {
    "simulation": _study((2.64410, 0.29289, 0.20363, 0.64201), (0, 0, 0, 0), (1, 1, 1, 1)),
    "wind": _study((2.74891, 0.30649, 0.71260, 0.36719), (0, 0, 0, 0), (1, 1, 1, 1)),
    "spawning": _study((1.97462, 0.37569, 0.67960, 0.31686), (0, 0, 0, 0), (0, 1.25, 1, 1)),
    "whale": _study((1.15391, 0.24421, 0.19264, 0.26019), (5, 5, 5, 5), (0, 2, 1, 1)),
}
