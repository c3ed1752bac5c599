import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import circssm_jax as cs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_north_is_one_petal_at_the_top_and_east_is_clockwise():
    ax = cs.plots.rose(cs.Series.from_values([1, 359, 360, 0], units="degrees")).axes[0]
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([100] + [0] * 15)
    assert (ax.get_theta_offset(), ax.get_theta_direction()) == (np.pi / 2, -1)


def test_petals_fit_the_rounding():
    ax = cs.plots.rose(cs.Series.from_values(np.arange(0, 360, 10), units="degrees")).axes[0]
    assert np.ptp([bar.get_height() for bar in ax.patches]) < 1e-9


def test_a_users_name_is_not_read_as_mathematics(hourly):
    figure = cs.plots.series(dataclasses.replace(hourly, name=r"$\nonsense{$ cost"))
    figure.canvas.draw()
    assert figure.axes[0].get_ylabel().replace("\\$", "$") == r"$\nonsense{$ cost (degrees)"


def test_time_plots_use_the_users_units_and_never_join_points(tracked, hourly):
    figures = [
        cs.plots.series(hourly),
        cs.plots.states(tracked, truth=hourly.angles),
        cs.plots.forecast(tracked, tracked.forecast(), actual=np.zeros(6)),
    ]
    for figure in figures:
        ax = figure.axes[0]
        figure.canvas.draw()
        assert np.ptp(ax.get_ylim()) == pytest.approx(360) and "degrees" in ax.get_ylabel()
        assert ax.lines and {line.get_linestyle() for line in ax.lines} == {"None"}


def test_the_predictive_density_integrates_to_one_in_the_users_units(tracked):
    x, y = cs.plots.predictive(tracked.forecast(), step=2).axes[0].lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.01)


def test_each_free_parameter_has_a_panel(tracked):
    count = (tracked.diagnostics.table["group"] == "parameter").sum()
    assert len(cs.plots.parameters(tracked).axes) == len(cs.plots.traces(tracked).axes) == count
