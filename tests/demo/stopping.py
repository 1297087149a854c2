"""Stops the demos' children at the worst moments, as a Ctrl-C to the whole group does on a busy machine."""

import asyncio
import contextlib
import errno
import os
import socket
import tempfile
import time
from pathlib import Path
from unittest import mock

from demo.processes import listen, output_of, reserve_port, service, stop

STATUS = 7
# Of the event loop; more than a start or a stop takes.
TURNS = 7
waitpid = os.waitpid


def late_waitpid(pid: int, options: int) -> tuple[int, int]:
    """The thread in which asyncio waits for a child, on a busy machine."""
    if not options:
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        time.sleep(0.5)
    return waitpid(pid, options)


async def stop_an_ended_service(folder: Path) -> None:
    ends = folder / "ends"
    script = f'echo ready; until [ -e "$0" ]; do sleep 0.01; done; exit {STATUS}'
    async with service("sh", "-c", script, ends, log=folder / "log", ready="ready") as process:
        ends.touch()
        with contextlib.suppress(ChildProcessError):
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    assert process.returncode == STATUS, process.returncode


async def cancel_a_command(folder: Path) -> None:
    pid = folder / "pid"
    pid.touch()
    command = asyncio.create_task(output_of("sh", "-c", 'echo $$ >"$0"; exec sleep 60', pid))
    while not pid.read_text():
        await asyncio.sleep(0.01)
    command.cancel()
    await asyncio.wait([command])
    assert not Path("/proc", pid.read_text().strip()).exists(), "the command outlived its caller"


async def cancel_after(turns: int, task: asyncio.Task[object]) -> None:
    for _ in range(turns):
        await asyncio.sleep(0)
    # Blocks the loop, so that a short command has ended by now.
    time.sleep(0.05)
    was_running = task.cancel()
    await asyncio.wait([task])
    assert task.cancelled() == was_running, f"a cancellation after {turns} turns was lost"


async def cancel_at_each_turn_of_a_start(_folder: Path) -> None:
    for turns in range(TURNS):
        await cancel_after(turns, asyncio.create_task(output_of("true")))


async def cancel_at_each_turn_of_a_stop(_folder: Path) -> None:
    for turns in range(TURNS):
        process = await asyncio.create_subprocess_exec("sleep", "60")
        stopping = asyncio.create_task(stop(process))
        await process.wait()
        await cancel_after(turns, stopping)


async def keep_the_port_of_a_stopped_server(_folder: Path) -> None:
    port, refusal = reserve_port(), None
    listen(port).close()
    with socket.socket() as stranger:
        try:
            stranger.bind(("127.0.0.1", port))
        except OSError as error:
            refusal = error.errno
    assert refusal == errno.EADDRINUSE, refusal


for case in (
    stop_an_ended_service,
    cancel_a_command,
    cancel_at_each_turn_of_a_start,
    cancel_at_each_turn_of_a_stop,
    keep_the_port_of_a_stopped_server,
):
    with tempfile.TemporaryDirectory() as temporary, mock.patch("os.waitpid", late_waitpid):
        asyncio.run(case(Path(temporary)))
