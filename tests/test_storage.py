import dataclasses
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import circssm_jax as cs
from circssm_jax.data.bundled import sample_path
from circssm_jax.running import runner
from circssm_jax.storage import container
from tests.conftest import OPTIONS, quick_fit, region

FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1.nc"


def test_a_saved_fit_comes_back_whole(tracked, tmp_path):
    tracked.save(tmp_path / "fit.nc")
    loaded = cs.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior, tracked.posterior)
    xr.testing.assert_identical(loaded.forecast().y, tracked.forecast().y)
    assert loaded.model == tracked.model and loaded.run.plan == tracked.run.plan
    assert loaded.series.equals(tracked.series) and loaded.series.units == tracked.series.units
    xr.testing.assert_identical(loaded.extend(5).posterior, tracked.extend(5).posterior)


def test_the_format_1_fixture_opens_and_carries_on():
    fit = cs.load(FORMAT_1)
    assert fit.posterior["x"].shape == (2, 10, 38) and fit.series.name == "wind"
    with xr.open_dataset(FORMAT_1, group="posterior", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(fit.posterior["x"], stored["x"])
    assert fit.forecast().y.shape == (2, 10, 6)
    with pytest.warns(cs.ConvergenceWarning):
        assert fit.extend(5).posterior.sizes["draw"] == 15


def test_the_fixture_from_the_papers_algorithm_keeps_its_chains():
    fit = cs.load(FORMAT_1.with_stem("format_1_paper"))
    assert fit.posterior["x"].shape == (2, 10, 5)
    with pytest.warns(cs.ConvergenceWarning):
        assert fit.extend(5).posterior.sizes["draw"] == 15
    for chain, state in enumerate(fit.run.states):
        np.testing.assert_array_equal(state.x[:-1], fit.posterior["x"][chain, -1])


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_fit_of_the_papers_form_keeps_its_draws_and_runs_on(version):
    fit = cs.load(FORMAT_1.with_stem(f"format_{version}_paper_form"))
    with pytest.warns(cs.ConvergenceWarning):
        longer = fit.extend(15).posterior
    xr.testing.assert_equal(longer.isel(draw=slice(10)), fit.posterior)
    assert (longer["sigma_f"][:, 10:].std("draw") > 0).all()


def test_a_format_2_tracker_from_the_command_forecasts_and_updates_as_it_did(run, tmp_path):
    stored, folder = FORMAT_1.parent / "format_2_command", tmp_path / "station"
    shutil.copytree(stored, folder)
    lines = sample_path("greensboro").read_text().splitlines()
    (tmp_path / "later.csv").write_text("\n".join(lines[:321]) + "\n")

    def assert_same(now, then):
        columns = ["mean", "median", "sd", "share_95", "state_mean", "state_sd"]
        np.testing.assert_allclose(pd.read_csv(now)[columns], pd.read_csv(then)[columns], atol=0.01)

    assert run("forecast", folder, "--out", tmp_path / "again")[0] == 0
    assert_same(tmp_path / "again/forecast.csv", stored / "forecast.csv")
    assert run("update", folder, tmp_path / "later.csv")[0] == 0
    assert_same(folder / "forecast.csv", stored / "forecast_after_320_rows.csv")


def two_vanes_with_inputs():
    frame = region(440)
    frame["spare"] = (frame["dir"] + 20 + 60 * (frame.index >= 250) + frame.index % 3) % 360
    return cs.read_series(frame, **OPTIONS | {"column": ["dir", "spare"]})


def test_the_format_3_tracker_forecasts_updates_and_rewinds_as_it_did():
    series, stored = two_vanes_with_inputs(), cs.load(FORMAT_1.with_stem("format_3_tracker"))
    then = pd.read_csv(FORMAT_1.with_name("format_3_forecasts.csv"), index_col="rows")
    blank = series[380:420]
    with pytest.warns(cs.DataWarning, match="earlier row"):
        rewound = stored.update(dataclasses.replace(blank, speed=2 * blank.speed)).update(blank)
    for rows, tracker in ((400, stored), (420, stored.update(series[:420])), (420, rewound)):
        now = tracker.forecast(12, future=series[rows:]).summary()[list(then)]
        np.testing.assert_allclose(now, then.loc[rows], atol=0.05)
    assert stored.steps()["size"].abs().tolist() == pytest.approx([60] * len(stored.steps()), abs=2)
    assert len(stored.steps()) and "guide" in stored.training.worth


def test_saving_never_costs_an_earlier_file(tracked, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(cs.InputError, match="overwrite=True"):
        tracked.save(path)

    def fill_the_disk(tree, scratch, **options):
        scratch.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(cs.InputError, match="No space"):
        tracked.save(path, overwrite=True)
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["fit.nc"]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, whole = tmp_path / "fit.nc", FORMAT_1.read_bytes()
    with h5py.File(FORMAT_1) as file:
        at = file["posterior/x"].id.get_chunk_info(0).byte_offset + 20
    for content in (whole[: len(whole) // 2], b"", whole[:at] + b"oops" + whole[at + 4 :]):
        path.write_bytes(content)
        with pytest.raises(cs.InputError, match="damaged"):
            cs.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = container.FORMAT_VERSION + 1
    with pytest.raises(cs.InputError, match="upgrade"):
        cs.load(path)
    xr.Dataset({"a": ("b", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(cs.InputError, match="not a circssm_jax fit"):
        cs.load(tmp_path / "other.nc")


def interrupt_after(monkeypatch, sweeps):
    absorb = runner._absorb

    def interrupted(run, *rest):
        if run.sweeps >= sweeps:
            raise KeyboardInterrupt
        return absorb(run, *rest)

    monkeypatch.setattr(runner, "_absorb", interrupted)


def test_ctrl_c_keeps_the_draws_so_far(hourly, monkeypatch):
    whole = quick_fit(hourly)
    interrupt_after(monkeypatch, 100)
    with pytest.warns(cs.ConvergenceWarning) as caught:
        part = cs.fit(hourly, chains=2, warmup=50, draws=60)
    monkeypatch.undo()
    assert "interrupted with 50 draws" in str(caught[0].message) and not part.finished
    with pytest.warns(cs.ConvergenceWarning):
        xr.testing.assert_identical(part.extend().posterior, whole.posterior)


def test_a_checkpoint_from_warm_up_resumes_but_not_for_other_data(hourly, tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.nc"
    interrupt_after(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(hourly, checkpoint=path)
    monkeypatch.undo()
    with pytest.raises(cs.InputError, match="warm-up"):
        cs.load(path).summary()
    with pytest.raises(cs.InputError, match="other data"):
        quick_fit(hourly[1:], checkpoint=path)
    xr.testing.assert_identical(
        quick_fit(hourly, checkpoint=path).posterior, quick_fit(hourly).posterior
    )


def test_a_checkpoint_keeps_its_warm_up_unless_the_call_names_another(hourly, tmp_path):
    path = tmp_path / "checkpoint.nc"
    first = quick_fit(hourly, checkpoint=path)
    again = quick_fit(hourly, checkpoint=path, warmup=None)
    xr.testing.assert_identical(again.posterior, first.posterior)
    with pytest.raises(cs.InputError, match="settings"):
        quick_fit(hourly, checkpoint=path, warmup=51)


def test_a_killed_run_resumes_to_the_same_draws(tracked, hourly, tmp_path):
    data, out = tmp_path / "wind.csv", tmp_path / "out"
    rows = zip(hourly.times, np.degrees(hourly.angles).round(), strict=True)
    data.write_text("time,wind (deg)\n" + "".join(f"{t},{y}\n" for t, y in rows))
    command = [sys.executable, "-m", "circssm_jax", "fit", data, "--seed", "1", "--out", out]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (out / "checkpoint.nc").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert not cs.load(out / "checkpoint.nc").finished
    assert subprocess.run(command, capture_output=True).returncode == 2
    subprocess.run([*command, "--resume"], check=True, capture_output=True)
    xr.testing.assert_identical(cs.load(out / "fit.nc").posterior, tracked.posterior)
    assert not (out / "checkpoint.nc").exists()
