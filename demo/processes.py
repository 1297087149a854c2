"""Ports and child processes that do not outlive the demo."""

import asyncio
import contextlib
import os
import signal
import socket
from asyncio.subprocess import DEVNULL, PIPE, STDOUT, Process
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

START_SECONDS = 60
STOP_SECONDS = 10


class DemoError(Exception):
    """Something that ends the demo, in words for its user."""


class PortTakenError(DemoError):
    """Another program took a port between its choice and its use."""


def listen(preferred: int = 0) -> socket.socket:
    """On the preferred loopback port if it is free, else on any."""
    try:
        return socket.create_server(("127.0.0.1", preferred))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def free_ports(**preferred: int) -> dict[str, int]:
    with contextlib.ExitStack() as held:
        return {name: held.enter_context(listen(port)).getsockname()[1] for name, port in preferred.items()}


@contextlib.contextmanager
def until_signalled() -> Iterator[None]:
    """Ctrl-C, SIGTERM or SIGHUP cancels the current task, which then goes on after this block."""
    task = asyncio.current_task()

    def cancel() -> None:
        # Only once, or a second Ctrl-C would break off the cleaning up.
        if task and not task.cancelling():
            task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, cancel)
    with contextlib.suppress(asyncio.CancelledError):
        yield


def send(process: Process, number: signal.Signals) -> None:
    """`Process.send_signal` would reap a child that has just ended, and asyncio then reports it as unknown."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process.pid, number)


async def stop(process: Process) -> None:
    send(process, signal.SIGTERM)
    try:
        await asyncio.wait_for(process.wait(), STOP_SECONDS)
    except TimeoutError:
        send(process, signal.SIGKILL)
        await process.wait()


async def output_of(*command: str | Path, typed: str = "") -> str:
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
    try:
        output, errors = await process.communicate(typed.encode())
    finally:
        await stop(process)
    if process.returncode:
        raise DemoError(f"{command[0]} failed: {errors.decode()}")
    return output.decode().strip()


@contextlib.asynccontextmanager
async def service(*command: str | Path, log: Path, ready: str) -> AsyncIterator[Process]:
    """Enters once the command has written `ready` to its log, and stops it on leaving."""
    with log.open("w") as file:
        process = await asyncio.create_subprocess_exec(*command, stdin=DEVNULL, stdout=file, stderr=STDOUT)
    try:
        deadline = asyncio.get_running_loop().time() + START_SECONDS
        while ready not in log.read_text():
            if process.returncode is not None or asyncio.get_running_loop().time() > deadline:
                said = log.read_text()
                raise (PortTakenError if "already in use" in said else DemoError)(
                    f"{command[0]} did not start:\n{said}"
                )
            await asyncio.sleep(0.05)
        yield process
    finally:
        await stop(process)
