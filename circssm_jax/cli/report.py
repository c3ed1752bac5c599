"""`report.html`: one page that needs no network and no other file."""

import base64
from collections.abc import Mapping
from html import escape
from pathlib import Path

import pandas as pd

import circssm_jax as cs
from circssm_jax.results.forecast import Sectors
from circssm_jax.storage.writing import atomically

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem }
.verdict { border-left: 5px solid #15803d; background: #f0fdf4; padding: .2rem 1rem }
.verdict.doubtful { border-color: #b91c1c; background: #fef2f2 }
figure { margin: 1.2rem 0 } figcaption, .note { color: #555; font-size: .9rem }
img { max-width: 100%; height: auto } pre { white-space: pre-wrap;
  background: #f6f6f6; padding: .8rem }
.table { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem;
  white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: right; border: 0; border-bottom: 1px solid #ddd }
"""
_CAPTIONS = {
    "forecast.png": "The last readings, and the regions that should hold the next ones.",
    "predictive.png": "The forecast of the next reading.",
    "states.png": "The hidden direction at each time: darker is likelier.",
    "usual.png": "What was learned: where the direction usually is at each time.",
    "skill.png": "How it forecast the last rows, which a copy of it had not seen.",
    "sensors.png": "How far each sensor reads from the hidden direction.",
    "tuning.png": "What each channel typically reads in each direction.",
    "rose.png": "How often each direction was read.",
    "parameters.png": "What the data allow for each quantity. The chains' outlines should agree.",
    "traces.png": "Each chain's draws in turn. They should look like one even band.",
}
_HEADINGS = {
    "region_50": "50% region",
    "region_95": "95% region",
    "share_95": "share of the circle",
    "state_mean": "hidden state",
    "state_sd": "its sd",
    "r_hat": "R-hat",
    "ess": "ESS",
    "tail_ess": "tail ESS",
}
_MOST_ROWS = 200


def _figure(path: Path) -> str:
    content, caption = base64.b64encode(path.read_bytes()).decode(), escape(_CAPTIONS[path.name])
    image = f'<img alt="{caption}" src="data:image/png;base64,{content}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _table(table: pd.DataFrame) -> str:
    if table.empty:
        return "<p>None.</p>"
    shown = table.reset_index(drop=table.index.name is None).drop(
        columns=["angle", "term"], errors="ignore"
    )
    shown = shown[sorted(shown, key=lambda column: column != "meaning")].head(_MOST_ROWS)
    times = dict.fromkeys(shown.columns.intersection(["time", "start", "end"]), str)
    cells = shown.astype(times).round({"ess": 0, "tail_ess": 0}).rename(columns=_HEADINGS)
    more = f'<p class="note">The first {_MOST_ROWS} of {len(table)} rows.</p>' * (
        len(table) > _MOST_ROWS
    )
    markup = cells.to_html(index=False, border=0, float_format="{:.4g}".format, na_rep="")
    return f'<div class="table">{markup}</div>{more}'


def _in_words(forecast: cs.Forecast) -> str:
    row = forecast.summary().iloc[0]
    if forecast.channel.circular:
        units, region = forecast.units.name, row["region_95"].replace("all", "the whole circle")
    else:
        units, region = f"of {forecast.channel.name}", f"{row['lower']:.3g} to {row['upper']:.3g}"
    return f"At {row['time']} expect about {row['median']:.3g} {units}. The 95% region: {region}."


def _forecast(forecast: cs.Forecast, figures: list[Path], sectors: Sectors) -> list[str]:
    return [
        f"<h2>Forecast</h2><p>{escape(_in_words(forecast))}</p>",
        *map(_figure, figures),
        _table(forecast.summary(sectors)),
        '<p class="note">A region runs upward from its first number, through 0 if it must.</p>',
    ]


def write_report(
    path: Path,
    result: cs.Fit | cs.Tracker | cs.Cleaning,
    forecast: cs.Forecast | None,
    tables: Mapping[str, pd.DataFrame],
    figures: list[Path],
    sectors: Sectors = (),
) -> None:
    """The verdict, the forecast, the figures, how the file was read, and the `tables` by title."""
    title, (heading, *verdict) = escape(result.series.name), result.verdict().splitlines()
    doubtful = not result._reassuring
    of_forecast = [one for one in figures if one.name in ("forecast.png", "predictive.png")]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<div class="verdict{" doubtful" * doubtful}">',
        *(f"<p>{escape(line)}</p>" for line in verdict),
        f'</div><p class="note">{escape(heading)}</p>',
        *(_forecast(forecast, of_forecast, sectors) if forecast else ()),
        "<h2>Figures</h2>",
        *(_figure(one) for one in figures if one not in of_forecast),
        f"<h2>How the file was read</h2><pre>{escape(result.series.describe())}</pre>",
        *(f"<h2>{escape(name)}</h2>{_table(table)}" for name, table in tables.items()),
        f'<p class="note">Written by circssm_jax {cs.__version__}.</p></body></html>',
    ]
    with atomically(path) as scratch:
        scratch.write_text("\n".join(parts), encoding="utf-8")
