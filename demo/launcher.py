"""The command line of a demo that gives a tour and then stays."""

import argparse
import asyncio
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from demo.processes import DemoError, until_signalled

# It gets the binary, and whether to stay after the tour.
Demo = Callable[[Path, bool], Awaitable[None]]


async def run(demo: Demo, watchgate: Path, stays: bool) -> None:
    with until_signalled():
        await demo(watchgate, stays)


def main(name: str, description: str | None, demo: Demo) -> None:
    parser = argparse.ArgumentParser(prog=name, description=description)
    parser.add_argument("--watchgate", type=Path, required=True, help="the built binary")
    parser.add_argument("--exit", action="store_true", help="stop after the tour")
    arguments = parser.parse_args()
    try:
        asyncio.run(run(demo, arguments.watchgate.resolve(), stays=not arguments.exit))
    except (DemoError, OSError) as error:
        sys.exit(f"demo: {error}")
