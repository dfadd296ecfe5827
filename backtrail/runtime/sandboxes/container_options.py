"""What a container is allowed, as the Docker API wants it said."""

import os
import socket
from collections.abc import Mapping, Sequence
from typing import Any

from backtrail.events.settings.sandbox import SandboxSettings
from backtrail.runtime.sandboxes.limits import memory_bytes
from backtrail.runtime.sandboxes.mounts import Mount
from backtrail.runtime.sandboxes.warden import SCRATCH, warden_argv

# Package managers set owners and modes, and download as another user, whom they must then signal.
_TO_INSTALL = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "SETGID", "SETUID"]


def container_options(
    settings: SandboxSettings,
    mounts: Sequence[Mount],
    ports: Mapping[int, int],
    daemon: Mapping[str, Any],
) -> dict[str, Any]:
    """`daemon` is what `docker info` says."""
    security = " ".join(daemon.get("SecurityOptions") or ())
    # A rootless daemon maps its containers' root to the user who runs it.
    user = settings.user or ("0:0" if "rootless" in security else f"{os.getuid()}:{os.getgid()}")
    host: dict[str, Any] = {
        "AutoRemove": True,
        "CapAdd": _TO_INSTALL if _needs_capabilities(settings, user) else [],
        "CapDrop": ["ALL"],
        "Init": False,
        "LogConfig": {"Type": "none"},
        "Mounts": [_mount(mount) for mount in mounts],
        "NetworkMode": "bridge" if settings.network or settings.publish else "none",
        "PortBindings": {
            f"{port}/tcp": [{"HostIp": "127.0.0.1", "HostPort": _if_free(ports.get(port))}]
            for port in settings.publish
        },
        # The other way through SELinux is to relabel the user's files.
        "SecurityOpt": ["no-new-privileges", *(["label=disable"] if "selinux" in security else [])],
        "Tmpfs": {SCRATCH: "rw,exec,nosuid,nodev,mode=1777"},
    }
    if daemon.get("MemoryLimit", True):
        host["Memory"] = host["MemorySwap"] = memory_bytes(settings)
    if daemon.get("PidsLimit", True):
        host["PidsLimit"] = settings.max_processes
    if settings.cpus:
        host["NanoCpus"] = int(min(settings.cpus, daemon.get("NCPU") or settings.cpus) * 1e9)
    if settings.container_runtime:
        host["Runtime"] = settings.container_runtime
    if "name=userns" in security:
        host["UsernsMode"] = "host"  # Or the files would belong to a subordinate uid.
    return {
        "Entrypoint": warden_argv(),
        "Cmd": [],
        "AttachStdin": True,
        "OpenStdin": True,
        "StdinOnce": True,
        "ExposedPorts": {f"{port}/tcp": {} for port in settings.publish},
        "Healthcheck": {"Test": ["NONE"]},
        "Hostname": "sandbox",
        "User": user,
        "WorkingDir": settings.workdir,
        "HostConfig": host,
    }


def _needs_capabilities(settings: SandboxSettings, user: str) -> bool:
    if user.partition(":")[0] not in ("0", "root"):
        return False
    # Nothing can be installed on the host image, but root must still write to another's workspace.
    foreign = os.stat(settings.workspace or ".").st_uid != os.getuid()
    return settings.image != "host" or settings.user is not None or foreign


def _mount(mount: Mount) -> dict[str, Any]:
    kind = {"Type": "bind", "Source": str(mount.source)} if mount.source else {"Type": "tmpfs"}
    return kind | {"Target": mount.target, "ReadOnly": not mount.writable}


def _if_free(port: int | None) -> str:
    """The port, or nothing, which has the daemon choose."""
    if port is None:
        return ""
    with socket.socket() as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            trial.bind(("127.0.0.1", port))
        except OSError:
            return ""
    return str(port)
