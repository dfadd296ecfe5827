"""What the shell and the editor may count on from any back end."""

import hashlib
import os
import random
import signal

import anyio
import pytest

from backtrail.runtime.sandbox import SandboxLostError
from tests.support.sandboxes import open_box


async def until(process, wanted):
    output = b""
    while wanted not in output:
        piece = await process.receive()
        assert piece, output
        output += piece
    return output


def test_a_process_starts_in_the_workdir_and_its_streams_are_merged(box):
    assert box.sh("pwd") == f"{box.settings.workdir}\n"
    assert sorted(box.sh("echo out; echo err >&2").split()) == ["err", "out"]


def test_arguments_arrive_exactly(box):
    awkward = "a 'b' \"c\" $d \\ \n\n\té\n"

    async def run():
        process = await box.runtime.sandbox.spawn(["printf", "[%s]", awkward, "", "end"])
        assert await until(process, b"[end]") == f"[{awkward}][][end]".encode()
        await process.aclose()

    box.portal.call(run)


def test_any_bytes_pass_both_ways_even_when_waits_are_cancelled(box):
    data = random.Random(1).randbytes(2_000_000)

    async def run():
        process, echoed = await box.runtime.sandbox.spawn(["cat"]), bytearray()
        async with anyio.create_task_group() as group:
            group.start_soon(process.send, data)
            while len(echoed) < len(data):
                with anyio.move_on_after(0.001):
                    echoed += await process.receive()
        await process.aclose()
        return echoed

    assert hashlib.sha256(box.portal.call(run)).digest() == hashlib.sha256(data).digest()


def test_sending_to_a_process_that_has_ended_is_harmless(box):
    async def run():
        process = await box.runtime.sandbox.spawn(["true"])
        assert await process.receive() == b""
        await process.send(bytes(1_000_000))
        await process.aclose()
        await process.aclose()
        assert await process.receive() == b""

    box.portal.call(run)


def test_processes_share_scratch_files_and_process_ids(box):
    scratch = box.runtime.sandbox.scratch
    assert not scratch.startswith(box.settings.workdir)
    box.sh(f"sleep 300 >/dev/null 2>&1 & echo $! >{scratch}/pid")
    assert box.sh(f"kill $(cat {scratch}/pid) && echo killed") == "killed\n"


def test_a_terminal_is_the_controlling_one_and_takes_control_keys(box):
    script = (
        'trap "stty size; exit" INT; read x </dev/tty; echo "got $x"; while :; do sleep 1; done'
    )

    async def run():
        process = await box.runtime.sandbox.spawn(["/bin/sh", "-c", script], terminal=True)
        await process.send(b"hello\n")
        await until(process, b"got hello\r\n")
        await process.send(b"\x03")
        await until(process, b"50 200")
        while await process.receive():
            pass
        await process.aclose()

    box.portal.call(run)


def test_signals_that_we_ignore_are_not_ignored_inside(kind, tmp_path):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with open_box(kind, tmp_path) as box:
            assert box.sh("echo before; kill -HUP $$; echo after") == "before\n"
    finally:
        signal.signal(signal.SIGHUP, before)


def test_without_a_terminal_there_is_none_to_open(box):
    assert box.sh("(: </dev/tty) 2>/dev/null || echo none") == "none\n"


def test_new_files_belong_to_the_user_and_nothing_else_appears(kind, tmp_path):
    with open_box(kind, tmp_path) as box:
        assert box.sh('touch f; [ -w "$HOME" ] && echo home') == "home\n"
    assert [(f.name, f.stat().st_uid) for f in box.workspace.iterdir()] == [("f", os.getuid())]


def test_a_closed_sandbox_spawns_nothing(kind, tmp_path):
    with open_box(kind, tmp_path) as box:
        backend = box.runtime.sandbox.backend
        box.portal.call(backend.aclose)
        with pytest.raises(SandboxLostError):
            box.portal.call(backend.spawn, ["true"])
