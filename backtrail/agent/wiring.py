"""Builds a run's parts from its settings, and logs whatever about them has changed."""

from contextlib import AsyncExitStack
from pathlib import Path

import anyio
from msgspec.structs import replace

from backtrail.agent import demo
from backtrail.controller.run import Model, Parts, Run
from backtrail.events.cleaning import Masker
from backtrail.events.errors import UsageError
from backtrail.events.kinds import Configured, SandboxStarted
from backtrail.events.settings import Settings
from backtrail.events.stream import Progress
from backtrail.llm.connect import connect, provider_keys
from backtrail.llm.scripted import ScriptedModel
from backtrail.llm.traits import expand, traits_of
from backtrail.prompts.briefing import brief, look_around
from backtrail.prompts.library import built_in
from backtrail.runtime.backends import resolve, secret_values
from backtrail.runtime.executor import Runtime, open_runtime
from backtrail.runtime.snapshots.copying import copy_workspace
from backtrail.runtime.snapshots.recorder import Recorder
from backtrail.tools.mental import FINISH, THINK, task_tracker


def configure(
    run: Run, settings: Settings, scripted: ScriptedModel | None, stack: AsyncExitStack
) -> tuple[Settings, Model]:
    """The quick checks, which come before anything is logged."""
    model = _model(settings, scripted)
    stack.push_async_callback(_close, model)
    if settings.agent.copy and not run.log.events:
        settings = _on_a_copy(run, settings)
    settings = replace(settings, runtime=resolve(settings.runtime))
    run.log.mask_with(Masker(provider_keys(model.settings) | secret_values(settings.runtime)))
    return settings, model


async def wire_up(run: Run, settings: Settings, model: Model, stack: AsyncExitStack) -> Runtime:
    runtime = await stack.enter_async_context(
        open_runtime(
            settings.runtime,
            run.log.run_dir,
            masker=run.log.masker,
            earlier=tuple(run.log.events),
            progress=lambda text: run.stream.publish(Progress(text)),
        )
    )
    tools = [
        *(replace(tool, handler=runtime.execute) for tool in runtime.tools),
        THINK,
        task_tracker(lambda: run.state.tasks),
        FINISH,
    ]
    if (chosen := settings.agent.tools) is not None:
        tools = [tool for tool in tools if tool.name in chosen]
    run.parts = Parts(model, built_in(), {tool.name: tool for tool in tools})
    if settings.recording.snapshots:
        workspace = Path(settings.runtime.workspace or ".")
        recorder = Recorder(run.log.run_dir, workspace, settings.recording)
        stack.callback(recorder.close)
        run.parts.snapshot = recorder.take
    if name := settings.context.summary_model:
        cheaper = replace(settings.llm, model=name, price=None, context_window=None)
        run.parts.summariser = _model(replace(settings, llm=cheaper), None)
        stack.push_async_callback(_close, run.parts.summariser)
    return runtime


def _on_a_copy(run: Run, settings: Settings) -> Settings:
    private = run.log.run_dir / "workspace"
    source = Path(settings.runtime.workspace or ".").expanduser().resolve()
    for path in copy_workspace(source, private):
        run.stream.publish(Progress(f"Left out of the copy, as it cannot be read: {path}"))
    return replace(settings, runtime=replace(settings.runtime, workspace=str(private)))


def _model(settings: Settings, scripted: ScriptedModel | None) -> Model:
    if settings.llm.model == demo.MODEL:
        scripted = demo.script()
    if scripted:
        return Model(scripted, settings.llm, scripted.traits)
    llm = expand(settings.llm)
    traits = traits_of(llm)
    if llm.model and settings.limits.max_cost is not None and traits.price is None:
        raise UsageError(
            f"--max-cost needs a price, and none is known for {traits.model}. "
            "Give it with --price IN,OUT (dollars per million tokens)."
        )
    return Model(connect(llm, traits), llm, traits)


async def _close(model: Model) -> None:
    with anyio.CancelScope(shield=True):
        await model.wire.aclose()


def log_changes(run: Run, settings: Settings, sandbox: SandboxStarted) -> None:
    parts, before = run.parts, run.state.briefing
    if (settings, parts.model.traits) != (run.state.settings, run.state.traits):
        run.record(Configured(settings=settings, traits=parts.model.traits))
    run.record(sandbox)
    context = before.context if before else look_around(Path(settings.runtime.workspace or "."))
    tools = list(parts.tools.values())
    briefing = brief(parts.templates, settings, parts.model.traits, tools, sandbox, context)
    if not before or (briefing.system, briefing.tools) != (before.system, before.tools):
        run.record(briefing)
