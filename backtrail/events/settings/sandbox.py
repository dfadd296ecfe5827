"""Where the agent's commands run."""

from typing import Annotated, Literal

from backtrail.events.settings.base import Group, about


class SandboxSettings(Group, frozen=True, kw_only=True):
    sandbox: Annotated[Literal["docker"], about("What isolates the commands.")] = "docker"
    image: Annotated[
        str | None, about("The Docker image; `host` borrows this machine's programs.", "IMAGE")
    ] = None
    workspace: Annotated[str | None, about("The directory to work on (default: here).", "DIR")] = (
        None
    )
    workdir: Annotated[str | None, about("Its path inside the sandbox.", "PATH")] = None
    network: Annotated[bool, about("Give the sandbox a network.")] = False
    read_only: Annotated[bool, about("Mount the workspace read-only.")] = False
    secret: Annotated[
        tuple[str, ...], about("Pass this variable to commands, and mask its value.", "NAME")
    ] = ()
    env: Annotated[dict[str, str], about("Set a variable in the sandbox.", "NAME=VALUE")] = {}
    mount: Annotated[
        tuple[str, ...], about("Mount another directory, read-only.", "HOST:INSIDE")
    ] = ()
