"""A run that is open: it holds the log's lock and the sandbox until it is closed."""

import shutil
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from backtrail import __version__
from backtrail.agent.attachments import Attachment, store_attachments
from backtrail.agent.result import Result, result_of
from backtrail.agent.wiring import configure, log_changes, wire_up
from backtrail.controller.loop import drive
from backtrail.controller.run import Run
from backtrail.events.errors import UsageError
from backtrail.events.kinds import (
    Approval,
    ApprovalRequest,
    Configured,
    Notice,
    Resumed,
    Started,
    UserMessage,
)
from backtrail.events.log import EventLog
from backtrail.events.settings import Settings
from backtrail.events.stream import Stream, Subscriber
from backtrail.llm.scripted import ScriptedModel
from backtrail.runtime.executor import Runtime


class AsyncConversation:
    def __init__(self, run: Run, runtime: Runtime) -> None:
        self._run = run
        self.runtime = runtime

    @property
    def run_dir(self) -> Path:
        return self._run.log.run_dir

    @property
    def awaiting_approval(self) -> ApprovalRequest | None:
        return self._run.state.awaiting_approval

    def notify(self, topic: str, text: str) -> None:
        """Tell the model something in Backtrail's own voice."""
        self._run.record(Notice(topic=topic, text=text))

    def catch_up(self) -> None:
        """Block until subscribers have had all that has happened, or for a few seconds."""
        self._run.stream.flush()

    async def send(self, message: str, *, attach: Iterable[Attachment] = ()) -> Result:
        """Say something, and let the agent work until it stops. It refuses a waiting action."""
        if self.awaiting_approval:
            return await self.reject(message)
        images = store_attachments(self._run.log.blobs, attach)
        self._run.record(UserMessage(text=message, images=images))
        return await self.resume()

    async def approve(self) -> Result:
        """Let the waiting action run, and go on."""
        return await self._answer(approved=True)

    async def reject(self, message: str = "") -> Result:
        """Refuse the waiting action, and go on. The model reads `message` in its result."""
        return await self._answer(approved=False, message=message)

    async def _answer(self, *, approved: bool, message: str = "") -> Result:
        if not (request := self.awaiting_approval):
            raise UsageError("No action is waiting for approval.")
        self._run.record(Approval(cause=request.id, approved=approved, message=message))
        return await self.resume()

    async def resume(self) -> Result:
        """Let the agent go on from where it stopped."""
        if self._run.state.stopped:
            self._run.record(Resumed())
        await drive(self._run)
        return result_of(self._run)


@asynccontextmanager
async def open_conversation(
    run_dir: Path,
    settle: Callable[[Settings], Settings],
    scripted: ScriptedModel | None,
    subscribers: Iterable[Subscriber],
    task: str | None = None,
    attach: Iterable[Attachment] = (),
) -> AsyncIterator[AsyncConversation]:
    """`settle` turns the recorded settings into those to go on with."""
    async with AsyncExitStack() as stack:
        stream = Stream()
        stack.callback(stream.close)
        run = Run(stack.enter_context(EventLog(run_dir)), stream)
        for subscriber in subscribers:
            stream.subscribe(subscriber)
        is_new = not run.log.events
        try:
            settings, model = configure(run, settle(run.state.settings), scripted, stack)
            if is_new:
                # Before the sandbox starts, so that a crash there leaves a run that can resume.
                run.record(Started(version=__version__), durable=False)
                run.record(Configured(settings=settings, traits=model.traits), durable=False)
                if task is not None:
                    run.record(
                        UserMessage(text=task, images=store_attachments(run.log.blobs, attach))
                    )
            runtime = await wire_up(run, settings, model, stack)
            if not is_new:
                run.record(Resumed(crashed=not run.state.stopped))
            log_changes(run, settings, runtime.started)
        except BaseException:
            if is_new:
                shutil.rmtree(run_dir)
            raise
        yield AsyncConversation(run, runtime)
