"""A run's settings, in the shape that the log records. `backtrail.agent.config` loads them."""

import msgspec

from backtrail.events.settings.control import (
    AgentSettings,
    ContextSettings,
    Limits,
    PromptSettings,
    StuckSettings,
)
from backtrail.events.settings.model import ModelSettings
from backtrail.events.settings.sandbox import SandboxSettings
from backtrail.events.settings.servers import ServerSettings
from backtrail.events.settings.snapshots import SnapshotSettings


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    llm: ModelSettings = ModelSettings()
    runtime: SandboxSettings = SandboxSettings()
    limits: Limits = Limits()
    agent: AgentSettings = AgentSettings()
    prompt: PromptSettings = PromptSettings()
    context: ContextSettings = ContextSettings()
    stuck: StuckSettings = StuckSettings()
    recording: SnapshotSettings = SnapshotSettings()
    servers: ServerSettings = ServerSettings()
