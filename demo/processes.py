"""Ports and child processes that do not outlive the demo."""

import asyncio
import contextlib
import os
import signal
import socket
from asyncio.subprocess import DEVNULL, PIPE, STDOUT, Process
from collections.abc import AsyncIterator, Awaitable, Iterator
from pathlib import Path

START_SECONDS = 60
STOP_SECONDS = 10

_reserved: list[socket.socket] = []


class DemoError(Exception):
    """Something that ends the demo, in words for its user."""


class PortTakenError(DemoError):
    """Another program took a port between its choice and its use."""


def listen(port: int = 0) -> socket.socket:
    return socket.create_server(("127.0.0.1", port))


def reserve_port() -> int:
    """The kernel gives it to nobody who asks for any port, until this process ends. A server can still name it."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    _reserved.append(holder)
    return int(holder.getsockname()[1])


def reserve_ports(*uses: str) -> dict[str, int]:
    return {use: reserve_port() for use in uses}


def is_free(port: int) -> bool:
    with contextlib.suppress(OSError), listen(port):
        return True
    return False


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
        # Not `wait_for`, which loses a cancellation that comes as the child ends.
        async with asyncio.timeout(STOP_SECONDS):
            await process.wait()
    except TimeoutError:
        send(process, signal.SIGKILL)
        await process.wait()


@contextlib.asynccontextmanager
async def child(spawning: Awaitable[Process]) -> AsyncIterator[Process]:
    """Cancelled while spawning, asyncio would end the child by `Process.kill`; see `send`."""
    spawned = asyncio.ensure_future(spawning)
    try:
        yield await asyncio.shield(spawned)
    finally:
        await stop(await spawned)


async def output_of(*command: str | Path, typed: str = "") -> str:
    async with child(asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)) as process:
        output, errors = await process.communicate(typed.encode())
    if process.returncode:
        raise DemoError(f"{command[0]} failed: {errors.decode()}")
    return output.decode().strip()


@contextlib.asynccontextmanager
async def service(*command: str | Path, log: Path, ready: str) -> AsyncIterator[Process]:
    """Enters once the command has written `ready` to its log, and stops it on leaving."""
    async with contextlib.AsyncExitStack() as stack:
        file = stack.enter_context(log.open("w"))
        spawning = asyncio.create_subprocess_exec(*command, stdin=DEVNULL, stdout=file, stderr=STDOUT)
        process = await stack.enter_async_context(child(spawning))
        deadline = asyncio.get_running_loop().time() + START_SECONDS
        while ready not in log.read_text():
            if process.returncode is not None or asyncio.get_running_loop().time() > deadline:
                said = log.read_text()
                raise (PortTakenError if "already in use" in said else DemoError)(
                    f"{command[0]} did not start:\n{said}"
                )
            await asyncio.sleep(0.05)
        yield process
