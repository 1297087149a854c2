"""Shows three gateways keeping the promise together under faults, and leaves them running until Ctrl-C."""

import asyncio
import contextlib
import shlex
import tempfile
from pathlib import Path

from aiohttp import ClientError, ClientSession

from demo import city, launcher
from demo.cluster.tour import Tour
from demo.cluster.world import LEASE_SECONDS, World, running
from demo.processes import DemoError, listen


def invite(world: World, folder: Path) -> None:
    a, b, c = world.nodes
    on_a, pid = shlex.join(map(str, a.command)), c.process.pid
    steps = {
        "In another terminal, follow a stream on b:": [
            f'on_a() {{ {on_a} "$@"; }}',
            f'curl -sSN -H "Authorization: Bearer $(on_a token erin)" {b.url("gateway")}/sensors/air/events &',
        ],
        "See the cluster from a, and cut the stream there:": ["on_a nodes; on_a sessions", "on_a revoke city/erin"],
        f"Freeze c. A change then waits for up to {LEASE_SECONDS} s, until the lease of c has run out:": [
            f"kill -STOP {pid}; on_a revoke city/dave; kill -CONT {pid}"
        ],
    }
    for words, commands in steps.items():
        print(f"\n{words}\n", *(f"    {command}" for command in commands), sep="\n")
    print(f"\nThe NATS servers are the processes {', '.join(str(server.process.pid) for server in world.servers)}.")
    print(f"All files and logs are in {folder}. Ctrl-C stops everything.", flush=True)


async def run_cluster(watchgate: Path, stays: bool) -> None:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="watchgate-cluster-")))
        listener = stack.enter_context(listen())
        await stack.enter_async_context(city.api(listener, console=""))
        world = await stack.enter_async_context(running(watchgate, folder, api=listener.getsockname()[1]))
        try:
            async with ClientSession() as client:
                await Tour(world, client).run()
        except (DemoError, ClientError, TimeoutError) as error:
            # The folder is about to go.
            logs = [f"--- {node.name}\n{node.log.read_text()}" for node in world.nodes]
            raise DemoError("".join([f"the tour has failed: {error!r}\n", *logs])) from error
        print("\nAll three parts went as described.", flush=True)
        if stays:
            invite(world, folder)
            await asyncio.Event().wait()


if __name__ == "__main__":
    launcher.main("demo.cluster", __doc__, run_cluster)
