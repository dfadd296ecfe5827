"""The examples and the Python in the docs, run as they are written."""

import re
import runpy

import pytest

import backtrail
from tests.support.endpoint import Say
from tests.support.needs import ROOT

PAGES = [
    p for p in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")] if "```python" in p.read_text()
]
PRINTS = {
    "coding": "Done.\nIt is in hello.txt.",
    "completion": "About 700,000. 4",
    "conversation": "pending: [('stock', {'item': 'bolts'})]\npending: []\nSeven.\nBolts.",
    "guardrails": "Triage(team='billing', urgent=True)\nThe guardrail on_topic refused the input.",
    "streaming": "delta Hello!",
    "team": "You will be refunded.",
    "time_travel": "the replay agrees: True\nprecious",
    "tools": "42, which is 107.6 °F.\n3 212.0",
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_prints_what_it_should(path, capsys, request):
    if "Docker" in path.read_text():
        request.getfixturevalue("docker_daemon")
    runpy.run_path(str(path), run_name="__main__")
    assert PRINTS[path.stem] in capsys.readouterr().out


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda p: p.name)
def test_the_code_on_a_page_runs(page, endpoint, workspace, monkeypatch, docker_daemon):
    endpoint.answer = lambda _: Say("42")
    monkeypatch.setenv("BACKTRAIL_BASE_URL", endpoint.url)
    monkeypatch.chdir(workspace)
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), names)
    assert set(names) & set(backtrail.__all__)


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "library.md").read_text()
    assert [n for n in backtrail.__all__ if not getattr(backtrail, n) or n not in manual] == []
