"""An agent: a model, tools and settings, from which runs are started."""

import os
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

import anyio

from backtrail.agent.attachments import Attachment
from backtrail.agent.config import change, load_settings
from backtrail.agent.conversation import AsyncConversation, open_conversation
from backtrail.agent.result import Result
from backtrail.events.store import find_run, new_run_dir
from backtrail.events.stream import Subscriber
from backtrail.llm.scripted import ScriptedModel


class Agent:
    """Takes any setting by name. Those not given come from the environment and the user's file."""

    def __init__(
        self,
        model: str | ScriptedModel | None = None,
        *,
        config: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        self._scripted = model if isinstance(model, ScriptedModel) else None
        if model is not None:
            settings["model"] = model if isinstance(model, str) else model.traits.model
        self._given = settings
        self.settings = load_settings(settings, Path(config) if config else None)

    def aconversation(
        self,
        task: str | None = None,
        *,
        attach: Iterable[Attachment] = (),
        run_dir: Path | None = None,
        subscribers: Iterable[Subscriber] = (),
    ) -> AbstractAsyncContextManager[AsyncConversation]:
        """Start a run, in the store or in `run_dir`. `resume` then works on `task`."""
        return open_conversation(
            run_dir or new_run_dir(),
            lambda _: self.settings,
            self._scripted,
            subscribers,
            task,
            attach,
        )

    def areopen(
        self, run: str | os.PathLike[str], *, subscribers: Iterable[Subscriber] = ()
    ) -> AbstractAsyncContextManager[AsyncConversation]:
        """Open a run with its recorded settings, changed only by those given to this agent."""
        return open_conversation(
            find_run(run), lambda was: change(was, self._given), self._scripted, subscribers
        )

    async def arun(self, task: str) -> Result:
        async with self.aconversation(task) as conversation:
            return await conversation.resume()

    def run(self, task: str) -> Result:
        return anyio.run(self.arun, task)
