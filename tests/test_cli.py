import functools
import hashlib
import http.server
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import circssm_jax as cs
from circssm_jax.studies import datasets
from tests.conftest import wandering

SHORT = ("--warmup", 30, "--draws", 30, "--chains", 2)


@pytest.fixture
def wind(tmp_path):
    pd.DataFrame({"dir": wandering(40)}).to_csv(tmp_path / "wind.csv", index=False)
    return tmp_path / "wind.csv"


@pytest.mark.parametrize(
    "arguments", [["--help"], ["fit", "--help"], ["inspect", "--sample", "greensboro"]]
)
def test_help_and_inspect_do_not_load_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "circssm_jax", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout and "click" in imported and "jax" not in imported


def test_fit_then_forecast_loo_and_extend(run, wind, tmp_path):
    out = tmp_path / "out"
    status, said, warned = run("fit", wind, *SHORT, "--out", out)
    assert status == 0 and "sigma_eta" in said and "NOT CONVERGED" in warned
    assert {"fit.nc", "summary.csv", "states.png", "forecast.png"} <= {
        p.name for p in out.iterdir()
    }
    np.testing.assert_allclose(pd.read_csv(out / "states.csv")["observed"], wandering(40))
    assert list(pd.read_csv(out / "forecast.csv")["time"]) == list(range(41, 47))

    before = (out / "fit.nc").read_bytes()
    status, _, warned = run("fit", wind, *SHORT, "--out", out)
    assert status == 2 and "--overwrite" in warned and (out / "fit.nc").read_bytes() == before

    assert run("forecast", out, "--out", tmp_path / "again")[0] == 0
    assert (tmp_path / "again/forecast.csv").read_text() == (out / "forecast.csv").read_text()
    assert run("loo", out / "fit.nc", "--out", out)[0] == 0
    assert len(pd.read_csv(out / "loo.csv")) == 40
    assert run("fit", wind, "--out", out, "--resume")[0] == 0
    assert cs.load(out / "fit.nc").posterior.sizes["draw"] == 60
    assert run("fit", wind, "--period", 24, "--out", out, "--resume")[0] == 2


def test_backtest(run, tmp_path):
    pd.DataFrame({"dir": wandering(80)}).to_csv(tmp_path / "long.csv", index=False)
    status, said, _ = run(
        "backtest", tmp_path / "long.csv", *SHORT, "--origins", 4, "--out", tmp_path
    )
    assert status == 0 and "persistence" in said and (tmp_path / "calibration.png").exists()
    assert len(pd.read_csv(tmp_path / "backtest.csv")) == 5 * 6


def test_groups_get_safe_folders_and_their_names_stay_text(run, tmp_path):
    labels = ["=1+1"] * 40 + ["../up"] * 30
    pd.DataFrame({"bird": labels, "dir": wandering(70)}).to_csv(tmp_path / "birds.csv", index=False)
    assert (
        run("fit", tmp_path / "birds.csv", "--group", "bird", *SHORT, "--out", tmp_path / "out")[0]
        == 0
    )
    table = pd.read_csv(tmp_path / "out/groups.csv")
    assert list(table["group"]) == ["'=1+1", "../up"] and list(table["rows"]) == [40, 30]
    assert len(cs.load(tmp_path / "out/_up/fit.nc").series) == 30


def test_a_simulated_file_reads_back(run, tmp_path):
    assert run("simulate", "--study", "--units", "radians", "--out", tmp_path / "y.csv")[0] == 0
    np.testing.assert_allclose(cs.read_series(tmp_path / "y.csv").angles, cs.simulate("study").y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--out", "{tmp}"], "cannot be read"),
        (["fit", "--out", "{tmp}"], "FILE or --sample"),
        (["fit", "{wind}", "--out", "{wind}/below"], "cannot write"),
        (["fit", "{wind}", "--horizon", "0", "--out", "{tmp}"], "horizon"),
        (["fit", "{wind}", "--model", "paper", "--period", "24", "--out", "{tmp}"], "tracking"),
        (["inspect", "{wind}", "--column", "speed"], "no column"),
        (["forecast", "{wind}"], "not a saved fit"),
        (["reproduce", "spawning", "--out", "{tmp}"], "not public"),
        (["fit", "{wind}", "--chains", "many", "--out", "{tmp}"], "chains"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, wind, tmp_path, arguments, message):
    status, _, warned = run(
        *(argument.format(tmp=tmp_path / "out", wind=wind) for argument in arguments)
    )
    assert status == 2 and message in warned and "Traceback" not in warned


@pytest.mark.slow
def test_reproduce_writes_every_kind_of_figure(run, tmp_path):
    assert run("reproduce", "wind", "--quick", "--out", tmp_path)[0] == 0
    table = pd.read_csv(tmp_path / "table.csv", index_col=0)
    assert list(table) == ["paper", "default", "learned", "half known"]
    assert float(table.loc["share of circle in that of y", "default"]) > 0.9
    for fit in table.columns[:3]:
        for figure in ("parameters", "states", "predictive", "loo_x", "loo_y"):
            assert (tmp_path / f"{fit}_{figure}.png").stat().st_size > 5000


def test_the_spawning_study_reads_two_columns_of_clock_times(tmp_path):
    (tmp_path / "fish.csv").write_text("spawn,tide\n12:00,06:00\n18:00,03:00\n")
    data = datasets.study_data("spawning", tmp_path / "fish.csv")
    np.testing.assert_allclose(
        [data.series.angles, data.states], np.pi * np.array([[1, 1.5], [0.5, 0.25]])
    )


def test_the_download_is_checked_and_made_once(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "track.csv").write_bytes(b"1,2,3\n")
    digest, kept = hashlib.sha256(b"1,2,3\n").hexdigest(), tmp_path / "cache" / "track.csv"
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/track.csv"
        with pytest.raises(cs.InputError, match="checksum"):
            datasets.download(url, "0" * 64, kept)
        with pytest.raises(cs.InputError, match="--data"):
            datasets.download(url + ".absent", digest, kept)
        assert not kept.exists()
        datasets.download(url, digest, kept)
        server.shutdown()
    assert datasets.download(url, digest, kept).read_bytes() == b"1,2,3\n"
