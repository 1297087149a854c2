"""Telling a tour. Each result is printed as it came, and ends the demo if it is not the expected one."""

import asyncio
import textwrap
from collections.abc import Awaitable, Callable

from demo.processes import DemoError

PATIENCE_SECONDS = 20


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise DemoError(otherwise)


def chapter(title: str) -> None:
    print(f"\n{title}", flush=True)


def say(text: str) -> None:
    print(textwrap.fill(text, width=116, initial_indent="  ", subsequent_indent="  "), flush=True)


def show(what: str, found: str) -> None:
    print(f"      {what:<52} {found}", flush=True)


def expect(what: str, found: str, expected: str) -> None:
    require(found == expected, f"{what}: expected {expected!r}, but got {found!r}")
    show(what, found)


async def expect_soon(what: str, look: Callable[[], Awaitable[str]], expected: str) -> None:
    """For what another process has yet to hear of."""
    clock = asyncio.get_running_loop().time
    deadline = clock() + PATIENCE_SECONDS
    while (found := await look()) != expected and clock() < deadline:
        await asyncio.sleep(0.1)
    expect(what, found, expected)
