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
from backtrail.llm.traits import traits_of
from backtrail.prompts.briefing import brief, look_around
from backtrail.prompts.library import built_in
from backtrail.runtime.backends import resolve, secret_values
from backtrail.runtime.executor import Runtime, open_runtime
from backtrail.tools.mental import FINISH, THINK


def configure(
    run: Run, settings: Settings, scripted: ScriptedModel | None, stack: AsyncExitStack
) -> tuple[Settings, Model]:
    """The quick checks, which come before anything is logged."""
    settings = replace(settings, runtime=resolve(settings.runtime))
    model = _model(settings, scripted)
    stack.push_async_callback(_close, model)
    run.log.mask_with(Masker(provider_keys(settings.llm) | secret_values(settings.runtime)))
    return settings, model


async def wire_up(
    run: Run, settings: Settings, model: Model, stack: AsyncExitStack
) -> Runtime:
    runtime = await stack.enter_async_context(
        open_runtime(
            settings.runtime,
            run.log.run_dir,
            masker=run.log.masker,
            earlier=tuple(run.log.events),
            progress=lambda text: run.stream.publish(Progress(text)),
        )
    )
    tools = [*(replace(tool, handler=runtime.execute) for tool in runtime.tools), THINK, FINISH]
    if (chosen := settings.agent.tools) is not None:
        tools = [tool for tool in tools if tool.name in chosen]
    run.parts = Parts(model, built_in(), {tool.name: tool for tool in tools})
    return runtime


def _model(settings: Settings, scripted: ScriptedModel | None) -> Model:
    if settings.llm.model == demo.MODEL:
        scripted = demo.script()
    if scripted:
        return Model(scripted, settings.llm, scripted.traits)
    traits = traits_of(settings.llm)
    if settings.llm.model and settings.limits.max_cost is not None and traits.price is None:
        raise UsageError(
            f"--max-cost needs a price, and none is known for {traits.model}. "
            "Give it with --price IN,OUT (dollars per million tokens)."
        )
    return Model(connect(settings.llm, traits), settings.llm, traits)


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
