"""Stops children of the demos that end by themselves just before their signal, as after a Ctrl-C to the group."""

import asyncio
import contextlib
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

from demo.processes import output_of, service

STATUS = 7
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


for case in (stop_an_ended_service, cancel_a_command):
    with tempfile.TemporaryDirectory() as temporary, mock.patch("os.waitpid", late_waitpid):
        asyncio.run(case(Path(temporary)))
