"""The `host` image: an empty root into which this machine's programs are mounted, read-only."""

import hashlib
import io
import os
import tarfile
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from docker import APIClient

# Not /sbin: Docker puts its init there, which a link into the read-only /usr would hide.
_TOP = ("/bin", "/lib", "/lib32", "/lib64", "/libx32")
_ETC = ("/etc/alternatives", "/etc/ld.so.cache", "/etc/ssl/certs", "/etc/localtime")


def host_mounts() -> list[str]:
    real = [path for path in _TOP if not os.path.islink(path)]
    return [path for path in ("/usr", *real, *_ETC) if os.path.exists(path)]


def ensure_host_image(client: "APIClient") -> str:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        scratch = tarfile.TarInfo("tmp")
        scratch.type, scratch.mode = tarfile.DIRTYPE, 0o1777
        tar.addfile(scratch)
        for path in filter(os.path.islink, _TOP):
            link = tarfile.TarInfo(path[1:])
            link.type, link.linkname = tarfile.SYMTYPE, os.readlink(path)
            tar.addfile(link)
    tag = hashlib.sha256(buffer.getvalue()).hexdigest()[:12]
    if not client.images(name=f"backtrail-host:{tag}"):
        client.import_image_from_data(buffer.getvalue(), repository="backtrail-host", tag=tag)
    return f"backtrail-host:{tag}"
