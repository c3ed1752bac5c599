"""Wrong answers without a warning, lost work, and libraries that change under us."""

import dataclasses
import http.client
import io
import os
import re
import subprocess
import sys
import threading
import urllib.request

import h5py
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from jax.experimental.compilation_cache import compilation_cache

import circssm_jax as cs
from circssm_jax import limits, version, xla
from circssm_jax.api import driving, progress
from circssm_jax.cli.outputs import folder_names
from circssm_jax.evaluation.leave_one_out import LeaveOneOut
from circssm_jax.results import arviz_bridge
from circssm_jax.results.sampled_future import _log_mixture
from circssm_jax.running import batch
from circssm_jax.storage import fit_file
from circssm_jax.storage.writing import write_csv
from circssm_jax.studies import datasets
from tests.conftest import quick_fit, wandering

pytestmark = pytest.mark.filterwarnings("ignore::circssm_jax.errors.ConvergenceWarning")


def test_forecasts_of_different_fits_are_independent():
    first, second = (wandering(40, seed) for seed in (3, 4))
    many = cs.fit_many([first, first], units="degrees", draws=300)
    apart = [cs.fit(one, units="degrees", draws=300) for one in (first, second)]
    for pair in (many, apart):
        turns = [np.sin(np.diff(fit.forecast(6).x, axis=-1)).ravel() for fit in pair]
        assert abs(np.corrcoef(*turns)[0, 1]) < 0.06


def test_one_row_fewer_compiles_nothing(tracked, hourly):
    programs = set(batch._programs)
    quick_fit(hourly[:-1])
    assert set(batch._programs) == programs


def test_leave_one_outs_error_allows_for_terms_that_are_alike():
    terms = np.random.default_rng(0).normal(size=100).repeat(4)
    loo = LeaveOneOut(terms, *[None] * 6)
    assert loo.error == pytest.approx(terms.std() / 10, rel=0.25)
    assert arviz_bridge.trusted_pareto_k(100) == 0.5 and arviz_bridge.trusted_pareto_k(4000) == 0.7
    few = np.random.default_rng(0).normal(0, 2, (3, 10))
    assert np.isinf(arviz_bridge.pareto_smooth(few)[1]).all()


def test_julian_dates_stay_apart(tmp_path):
    times = 2460000.5 + np.arange(5) / 1440
    write_csv(pd.DataFrame({"mean": 1.0}, pd.Index(times, name="time")), tmp_path / "t.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "t.csv")["time"], times, rtol=1e-15)


def test_a_changed_header_is_refused(tracked, tmp_path):
    tracked.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["header"] = file.attrs["header"].replace('"sd": 0.03', '"sd": 0.04')
    with pytest.raises(cs.InputError, match="checksum"):
        cs.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("failures", [1, 100])
def test_a_failed_checkpoint_costs_no_draws(hourly, tmp_path, monkeypatch, recwarn, failures):
    write, left = fit_file.write, [failures]

    def failing(*arguments):
        left[0] -= 1
        if left[0] >= 0:
            raise cs.InputError("No space left on device")
        write(*arguments)

    monkeypatch.setattr(fit_file, "write", failing)
    monkeypatch.setattr(driving, "_RETRY_SECONDS", (0, 0))
    fit = cs.fit(hourly, chains=2, warmup=50, draws=60, checkpoint=tmp_path / "run.nc")
    assert fit.run.kept == 60 and (tmp_path / "run.nc").exists() == (failures == 1)
    assert any("No space" in str(caught.message) for caught in recwarn) == (failures > 1)


def test_arviz_takes_repeated_times(hourly):
    posterior = quick_fit(hourly).posterior.isel(time=[0, 1, 1, 2])[["x"]]
    exported = arviz_bridge.export(posterior, hourly[:4])
    assert len(arviz_bridge._arviz()[0].summary(exported)) == 4


def test_looking_for_blas_does_not_deadlock_with_an_import_in_another_thread():
    # The commands load matplotlib in the background while they start to compute.
    program = """
import importlib, threading
from circssm_jax.running import batch
importing = threading.Thread(target=importlib.import_module, args=("matplotlib.pyplot",))
importing.start()
while importing.is_alive():
    batch._blas_pools.cache_clear()
    with batch.one_blas_thread():
        pass
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0


def test_overlapping_calls_leave_blas_as_it_was():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    inside, leave = threading.Event(), threading.Event()

    def other():
        with batch.one_blas_thread():
            inside.set()
            leave.wait(60)

    with threadpoolctl.threadpool_limits(2):
        before, thread = threads(), threading.Thread(target=other)
        with batch.one_blas_thread():
            thread.start()
            inside.wait(60)
        leave.set()
        thread.join()
        assert threads() == before and max(before) == 2


def test_a_download_that_breaks_off(tmp_path, monkeypatch):
    def breaking(*_, **__):
        raise http.client.IncompleteRead(b"1,")

    monkeypatch.setattr(urllib.request, "urlopen", breaking)
    with pytest.raises(cs.InputError, match="--data"):
        datasets.download("http://127.0.0.1/track.csv", "0" * 64, tmp_path / "track.csv")


def test_windows_names_and_narrow_consoles(hourly, monkeypatch):
    assert folder_names(["CON", "lpt1", "north"]) == ["CON_", "lpt1_", "north"]
    fit = quick_fit(dataclasses.replace(hourly, name="風向"))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    print(fit, flush=True)
    assert b"reading noise" in console.buffer.getvalue()


def test_without_jaxs_private_parts_it_still_runs():
    script = (
        "import sys, jax\n"
        "sys.modules['jax.extend.random'] = sys.modules['jax.experimental.xla_metadata'] = None\n"
        "import circssm_jax as cs\n"
        "from circssm_jax import randomness, xla\n"
        "assert randomness._SPLITMIX is None and xla.set_xla_metadata is None\n"
        "assert 0 <= cs.simulate(length=20).y.min()"
    )
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"CIRCSSM_CACHE": "off"}
    )


def test_options_that_xla_refuses_are_dropped(monkeypatch):
    monkeypatch.setattr(batch, "options_for", lambda *_: {"xla_no_such_option": True})
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    assert (
        batch.call(lambda x: xla.small_scan(lambda a, b: (a + b,) * 2, 0.0, x), np.ones(20))[-1]
        == 20
    )


@pytest.fixture
def without_jaxs_cache():
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def test_the_cache_is_reused_mended_and_bounded(tmp_path, monkeypatch, without_jaxs_cache):
    def run(length=2):
        monkeypatch.setattr(batch, "_programs", {})
        return batch.call(_log_mixture, np.zeros((length, 1)), np.ones((length, 1, 1)), np.ones(1))

    monkeypatch.setenv("CIRCSSM_CACHE", str(tmp_path))
    expected, (entry,) = run(), list((tmp_path / "programs").iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(batch, "options_for", None)  # so nothing can be compiled
        assert run() == expected
    entry.write_bytes(damaged := entry.read_bytes()[:-50] + bytes(50))
    assert run() == expected and entry.read_bytes() != damaged
    monkeypatch.setattr(limits, "CACHE_BYTES", 1.5 * len(damaged))
    (foreign := entry.with_name("thesis.program")).write_bytes(damaged)
    os.utime(foreign, (0, 0))
    run(3)
    assert len(held := set(entry.parent.iterdir())) == 2 and foreign in held and entry not in held

    monkeypatch.setattr(version, "source_digest", lambda: b"upgraded since it was imported")
    run(4)
    assert set(entry.parent.iterdir()) == held


def test_the_command_in_a_notebooks_environment_fills_its_own_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "CIRCSSM_"))}
    environment |= {"MPLBACKEND": "module://absent_backend", "HOME": str(tmp_path)}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": plt.matplotlib.get_cachedir()}
    source = os.path.join(os.path.dirname(__file__), "fixtures", "format_1.nc")
    command = [sys.executable, "-m", "circssm_jax", "forecast", source, "--out", tmp_path / "out"]
    subprocess.run(command, check=True, env=environment, capture_output=True)
    assert (tmp_path / "out/forecast.png").exists() and list(tmp_path.rglob("*.program"))


def test_the_report_is_one_page_and_a_log_hears_how_long_to_wait(run, tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    monkeypatch.setattr(driving, "_LONG_SERIES", 30)
    name = "<script>dir</script>"
    pd.DataFrame({name: wandering(40)}).to_csv(tmp_path / "wind.csv", index=False)
    status, _, logged = run(
        "fit", tmp_path / "wind.csv", "--warmup", 30, "--draws", 400, "--out", tmp_path
    )
    assert (
        status == 0 and "expect about" in logged and "circssm train" in logged and "to go" in logged
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;dir" in page and "reading noise" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"} and page.count("<img") == 6


def test_axes_are_cut_where_the_data_are_sparse_and_ticked_in_their_own_terms(tracked):
    ax = cs.plots.states(tracked).axes[0]
    assert np.ptp(ax.lines[0].get_ydata()[np.isfinite(tracked.series.angles)]) < 180
    assert "N 0°" in [label.get_text() for label in ax.get_yticklabels()]
    clock = cs.plots.series(cs.Series.from_values([23.5, 0.5], units="hours")).axes[0]
    assert clock.get_yticklabels()[4].get_text() == "00:00"
    assert "2024-03-02 16:00" in cs.plots.predictive(tracked.forecast()).axes[0].get_xlabel()
    plt.close("all")


def test_a_zone_is_kept_in_tables(hourly):
    fit = quick_fit(dataclasses.replace(hourly, timezone="Asia/Tokyo"))
    assert str(fit.states().index[0]) == "2024-03-01 09:00:00+09:00"
    assert str(fit.forecast(1).summary()["time"].item()) == "2024-03-03 01:00:00+09:00"


def test_a_program_from_jaxs_own_cache_is_not_kept_broken(tmp_path):
    script = (
        "import numpy as np; from circssm_jax.running import batch; "
        "from circssm_jax.circular.angles import signed; "
        "print(batch.call(signed, np.ones(3)).sum())"
    )
    shared = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for own in ("first", "second", "second"):
        settings = os.environ | shared | {"CIRCSSM_CACHE": str(tmp_path / own)}
        done = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True)
        assert float(done.stdout) == pytest.approx(3)
    assert [len(list(tmp_path.glob(f"{own}/programs/*"))) for own in ("first", "second")] == [1, 0]
