"""One container for a run."""

import contextlib
import os
import socket
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import anyio
import docker
from anyio.streams.buffered import BufferedByteReceiveStream
from docker.errors import DockerException, ImageNotFound
from docker.types import Mount

from backtrail.events.errors import SetupError
from backtrail.events.settings.sandbox import SandboxSettings
from backtrail.runtime.sandbox import SandboxLostError
from backtrail.sandbox_image.host import ensure_host_image, host_mounts

RUN_LABEL = "backtrail.run"


class DockerProcess:
    def __init__(self, stream: anyio.abc.ByteStream) -> None:
        self._stream = stream
        self._frames = BufferedByteReceiveStream(stream)

    async def send(self, data: bytes) -> None:
        await self._stream.send(data)

    async def receive(self) -> bytes:
        try:
            (size,) = struct.unpack(">4xI", await self._frames.receive_exactly(8))
            return await self._frames.receive_exactly(size)
        except (anyio.IncompleteRead, anyio.BrokenResourceError):
            return b""

    async def aclose(self) -> None:
        await self._stream.aclose()


class DockerSandbox:
    """The container reads a stream that only this process holds, so it ends when we do."""

    def __init__(self, settings: SandboxSettings, run_dir: Path) -> None:
        try:
            self._client = docker.from_env().api
        except DockerException:
            raise SetupError(
                "Cannot reach the Docker daemon. Start it, or set DOCKER_HOST."
            ) from None
        label = {RUN_LABEL: str(run_dir)}
        for old in self._client.containers(all=True, filters={"label": f"{RUN_LABEL}={run_dir}"}):
            self._remove(old["Id"])
        try:
            self._id = self._create(settings, label)
        except ImageNotFound:
            raise SetupError(
                f"There is no image {settings.image}. Pull it, or use --image host."
            ) from None
        self._lifeline = self._client.attach_socket(self._id, {"stdin": 1, "stream": 1})
        self._client.start(self._id)

    def _create(self, settings: SandboxSettings, labels: dict[str, str]) -> str:
        image = settings.image or "host"
        mounts = [Mount(settings.workdir or "", settings.workspace, "bind", settings.read_only)]
        for outside, _, inside in (mount.partition(":") for mount in settings.mount):
            mounts.append(Mount(inside, outside, "bind", read_only=True))
        if image == "host":
            image = ensure_host_image(self._client)
            mounts += [Mount(path, path, "bind", read_only=True) for path in host_mounts()]
        host_config = self._client.create_host_config(
            mounts=mounts,
            network_mode="bridge" if settings.network else "none",
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
            mem_limit="4g",
            pids_limit=1024,
            auto_remove=True,
            init=True,
        )
        created = self._client.create_container(
            image,
            entrypoint=["/bin/sh", "-c", "read _"],
            stdin_open=True,
            user=f"{os.getuid()}:{os.getgid()}",
            environment={
                "HOME": "/tmp",
                **settings.env,
                **{n: os.environ[n] for n in settings.secret},
            },
            working_dir=settings.workdir,
            labels=labels,
            host_config=host_config,
        )
        return str(created["Id"])

    async def spawn(self, argv: Sequence[str]) -> DockerProcess:
        def start() -> socket.socket:
            created = self._client.exec_create(self._id, list(argv), stdin=True)
            raw: Any = self._client.exec_start(created["Id"], socket=True)
            with contextlib.closing(raw._response):
                return socket.socket(fileno=os.dup(raw.fileno()))

        try:
            connection = await anyio.to_thread.run_sync(start)
        except DockerException as error:
            raise SandboxLostError(f"The container is gone: {error}") from None
        return DockerProcess(await anyio.abc.UNIXSocketStream.from_socket(connection))

    async def aclose(self) -> None:
        await anyio.to_thread.run_sync(self._remove, self._id)
        self._lifeline.close()
        self._client.close()

    def _remove(self, container: str) -> None:
        with contextlib.suppress(DockerException):
            self._client.remove_container(container, force=True)
