"""Commands that outlive their call: waiting, stopping, and terminals."""

import anyio
import pytest

from backtrail.events.kinds import Action
from tests.support.shell import eventually, is_alive, read_until, reset, start, told


@pytest.fixture(autouse=True)
def _fresh(box):
    reset(box).bash("own=mine; rm -f go pid after")


def pid_of(box):
    return (box.workspace / "pid").read_text()


def test_an_empty_command_waits_on(box):
    start(box, "echo ready; until [ -e go ]; do sleep 0.02; done; echo done; (exit 5)")
    quiet = box.bash("", timeout=0.1)
    assert (quiet.status, quiet.output, quiet.exit_code) == ("running", "", None)
    refused = box.bash("text", is_input=True)
    assert refused.status == "error" and "interactive" in told(refused)
    (box.workspace / "go").touch()
    outcome = box.bash("")
    assert (outcome.status, outcome.output, outcome.exit_code) == ("ok", "done\n", 5)


@pytest.mark.parametrize(
    "call", [{"command": ""}, {"command": "C-c"}, {"command": "y", "is_input": True}]
)
def test_with_nothing_running_there_is_nothing_to_address(box, call):
    outcome = box.call("execute_bash", **call)
    assert outcome.status == "error" and "No command is running" in told(outcome)


@pytest.mark.parametrize(
    "command",
    [
        "echo ready; sleep 300",
        "echo ready; sleep 300 | cat",
        "echo ready; while :; do :; done",
        "echo ready; while :; do sleep 1; done",
        "f() { echo ready; sleep 300; touch after; }; g() { f; touch after; }; g",
        "(echo ready; sleep 300; touch after)",
        "sleep 300 & echo ready; wait",
    ],
)
def test_an_interrupt_drops_the_rest_of_the_command_and_keeps_the_shell(box, command):
    start(box, f"{command}; touch after")
    outcome = box.bash("C-c", is_input=True)
    assert outcome.status == "ok" and outcome.exit_code > 128 and "stopped" in told(outcome)
    assert box.bash("echo $own; false || echo on").output == "mine\non\n"
    assert not (box.workspace / "after").exists()


def test_an_interrupted_substitution_does_not_run_its_command(box):
    start(box, 'touch "after$(echo ready >&2; sleep 300)"')
    box.bash("C-c")
    assert box.bash("echo $KEPT").output == "yes\n"
    assert not (box.workspace / "after").exists()


def test_a_stubborn_command_is_killed_and_earlier_jobs_are_spared(box):
    job = box.bash("sleep 300 & echo $!").output
    orphan = box.bash("(sleep 300 & echo $!)").output
    start(box, """sh -c 'trap "" INT TERM; (sleep 300 & echo $! >pid); echo ready; sleep 300'""")
    outcome = box.bash("echo $own")
    assert (outcome.output, outcome.exit_code) == ("mine\n", 0)
    assert "stopped with SIGKILL" in told(outcome)
    assert not is_alive(box, pid_of(box)) and is_alive(box, job) and is_alive(box, orphan)


@pytest.mark.parametrize(
    "command",
    [
        "trap '' INT TERM URG; echo ready; while :; do :; done",
        "echo ready; kill -STOP $$; sleep 300",
        "echo ready; exec sleep 300",
    ],
)
def test_a_shell_that_will_not_listen_is_stopped_too(box, command):
    start(box, command)
    assert box.bash("echo $KEPT").output == "yes\n"


def test_the_end_of_a_command_that_nobody_waited_for_is_told(box):
    start(box, "echo ready; sh -c 'echo $$ >pid; until [ -e go ]; do sleep 0.02; done; echo late'")
    eventually(lambda: (box.workspace / "pid").exists() and pid_of(box))
    (box.workspace / "go").touch()
    eventually(lambda: box.runtime._toolsets[0]._job.ended)
    outcome = box.bash("echo new")
    assert outcome.output == "new\n"
    assert "had ended, with exit status 0" in told(outcome) and "late" in told(outcome)


@pytest.mark.parametrize("interactive", [False, True])
def test_cancelling_a_call_stops_its_command(box, interactive):
    command = "sh -c 'echo $$ >pid; touch go; exec sleep 300'; touch after"
    arguments = {"command": command, "interactive": interactive}

    async def cancel():
        async with anyio.create_task_group() as group:
            action = Action(cause=0, tool="execute_bash", arguments=arguments)
            group.start_soon(box.runtime.execute, action)
            while not (box.workspace / "go").exists():
                await anyio.sleep(0.01)
            group.cancel_scope.cancel()

    box.portal.call(cancel)
    assert not is_alive(box, pid_of(box)) and not (box.workspace / "after").exists()
    assert box.bash("echo $own").output == "mine\n"


def test_a_terminal_has_the_shells_directory_and_variables(box):
    box.bash("cd /; unset PAGER; set -e")
    command = 'test -t 0 && : </dev/tty && echo "$PWD $KEPT $own ${PAGER-unset}"; exit 7'
    outcome = box.bash(command, interactive=True)
    assert (outcome.output, outcome.exit_code) == ("/ yes mine unset\n", 7)
    assert told(outcome) == "[Exit status 7.]"


def test_a_terminal_takes_text_and_the_end_of_input(box):
    start(box, "printf 'ready: '; read a; printf '<%s> ' $a; cat >typed", interactive=True)
    read_until(box, box.bash("é", is_input=True), "<é>")
    box.bash("a\tb", is_input=True, timeout=0.1)
    assert box.bash("C-d", is_input=True).exit_code == 0
    assert (box.workspace / "typed").read_text() == "a\tb\n"


def test_python_takes_text_an_interrupt_and_the_end_of_input(box, kind):
    if kind == "busybox":
        pytest.skip("has no Python")
    read_until(box, box.bash("python3 -i", interactive=True), ">>> ")
    read_until(box, box.bash("print(6 * 7)", is_input=True), "42\n>>> ")
    slow = "import time; print(7 * 7); time.sleep(300)"
    read_until(box, box.bash(slow, is_input=True, timeout=0.2), "49")
    read_until(box, box.bash("C-c", is_input=True), "KeyboardInterrupt\n>>> ")
    read_until(box, box.bash("print(8 * 8)", is_input=True), "64\n>>> ")
    assert box.bash("C-d", is_input=True).exit_code == 0


def test_a_program_in_a_terminal_decides_what_an_interrupt_means(box):
    program = "trap 'printf caught' INT; printf ready; until read x; do :; done"
    start(box, f'sh -c "{program}"; echo after', interactive=True)
    read_until(box, box.bash("C-c", is_input=True), "caught")
    assert box.bash("x", is_input=True).output.endswith("after\n")
    start(box, "printf ready; cat; touch after", interactive=True)
    assert box.bash("C-c", is_input=True).exit_code == 130
    assert not (box.workspace / "after").exists()


def test_a_new_command_stops_a_terminal(box):
    start(box, "trap '' INT; echo $$ >pid; echo ready; cat", interactive=True)
    outcome = box.bash("echo $own")
    assert outcome.output == "mine\n" and "stopped with SIGTERM" in told(outcome)
    assert not is_alive(box, pid_of(box))
