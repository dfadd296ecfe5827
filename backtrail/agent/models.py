"""From settings to a model that can be called."""

from msgspec.structs import replace

from backtrail.agent import demo
from backtrail.controller.run import Model
from backtrail.events.errors import UsageError
from backtrail.events.settings import Settings
from backtrail.events.settings.model import ModelSettings
from backtrail.llm.connect import connect
from backtrail.llm.names import expand
from backtrail.llm.scripted import ScriptedModel
from backtrail.llm.traits import traits_of


class Models:
    """The models that one conversation uses. Each is connected once, and closed at the end."""

    def __init__(self) -> None:
        self._connected: list[Model] = []

    def get(self, settings: Settings, scripted: ScriptedModel | None) -> Model:
        llm = expand(settings.llm)  # It also refuses a credential, which would be logged.
        if settings.llm.model == demo.MODEL:
            scripted = demo.script()
        if scripted:
            return Model(
                scripted, settings.llm, replace(scripted.traits, model=settings.llm.model or "")
            )
        model = self._connect(llm)
        if settings.limits.max_cost is not None and model.traits.price is None:
            raise UsageError(
                f"--max-cost needs a price, and none is known for {model.traits.model}. "
                "Give it with --price IN,OUT (dollars per million tokens)."
            )
        return model

    def summariser(self, settings: Settings) -> Model | None:
        """It shares the endpoint of the run's model, unless it is a profile with one of its own."""
        if not (name := settings.context.summary_model):
            return None
        llm = settings.llm
        cheaper = ModelSettings(model=name, profiles=llm.profiles, wire=llm.wire)
        if name not in llm.profiles:
            cheaper = replace(cheaper, base_url=llm.base_url, api_key_env=llm.api_key_env)
        if expand(cheaper).price is None and traits_of(expand(cheaper)).price is None:
            cheaper = replace(cheaper, price=llm.price)  # Being the cheaper, it costs at most this.
        return self.get(replace(settings, llm=cheaper), None)

    async def aclose(self) -> None:
        for model in self._connected:
            await model.wire.aclose()

    def _connect(self, llm: ModelSettings) -> Model:
        if known := next((model for model in self._connected if model.settings == llm), None):
            return known
        traits = traits_of(llm)
        self._connected.append(Model(connect(llm, traits), llm, traits))
        return self._connected[-1]
