import anyio
import pytest

from backtrail.agent.agent import coding_agent
from backtrail.llm.scripted import ScriptedModel
from tests.support.bench import DONE, sh
from tests.support.needs import need
from tests.support.sandboxes import succeeds


class Recording:
    """Makes real runs in bubblewrap, which starts fastest. A step given as text is a command."""

    def __init__(self, workspace):
        self._workspace = workspace

    def __call__(self, *steps, **settings):
        settings = {"sandbox": "bubblewrap", "workspace": self._workspace} | settings
        return coding_agent(self._model([], steps), **settings).run("Do the task.").run_dir

    def more(self, run_dir, *steps, after, message="Go on.", **settings):
        """Go on with a run that has made `after` steps. Returns the model."""
        model = self._model([DONE] * after, steps)

        async def resume():
            async with coding_agent(model, **settings).areopen(run_dir) as conversation:
                await (conversation.send(message) if message else conversation.resume())

        anyio.run(resume)
        return model

    def _model(self, past, steps):
        return ScriptedModel([*past, *(sh(s) if isinstance(s, str) else s for s in steps), DONE])


@pytest.fixture(scope="session")
def bubblewrap():
    need(succeeds("bwrap", "--unshare-all", "--ro-bind", "/", "/", "true"), "bubblewrap")


@pytest.fixture
def record(bubblewrap, workspace):
    return Recording(workspace)
