"""Run the Python and `circssm` examples of the README and the manual, with shorter runs."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from circssm_jax.api import planning
from circssm_jax.cli.main import circssm, main
from circssm_jax.data.bundled import sample_path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::circssm_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(planning, "MAX_SWEEPS", 60)
    monkeypatch.setitem(planning._WARMUP, "auto", 20)
    monkeypatch.setattr(planning, "_JUMPING_WARMUP", 20)
    shutil.copy(sample_path("greensboro"), "station.csv")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"(?:^|/)circssm (.*)", code * (language == "sh"), re.MULTILINE):
            with pytest.raises(SystemExit) as stopped:
                main(shlex.split(command, comments=True))
            assert stopped.value.code == 0, command
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    import circssm_jax as cs

    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    flags = {
        flag for command in circssm.commands.values() for p in command.params for flag in p.opts
    }
    mentioned = {re.match(r"[\w-]*", span)[0] for span in re.findall(r"`([^`\n]+)`", text)}
    names = [*cs.__all__, *circssm.commands, *(flag for flag in flags if flag.startswith("--"))]
    assert [name for name in names if name not in mentioned] == []
