"""Walks through five use cases of federation between separate processes, and leaves them running until Ctrl-C."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

from aiohttp import ClientError

from demo import city, launcher
from demo.federation.tour import Tour
from demo.federation.world import USERS, World, running
from demo.processes import DemoError, listen


def invite(world: World, folder: Path) -> None:
    print("\nLook at her consent pages in a browser:\n")
    for name in "provider", "dashboard":
        print(f"  {name.title():<10} {world.sites[name].home}/.watchgate/consent")
    print(f"  {'User':<10} {', or '.join(f'{user} at {issuer}' for issuer, user in USERS.items())}")
    print(f"  {'Password':<10} {world.password}")
    print(f"\nEach site's files and audit log are in {folder}. Ctrl-C stops everything.", flush=True)


async def run_sites(watchgate: Path, stays: bool) -> None:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="watchgate-federation-")))
        listener = stack.enter_context(listen())
        await stack.enter_async_context(city.api(listener, console=""))
        world = await stack.enter_async_context(running(watchgate, folder, api=listener.getsockname()[1]))
        try:
            async with contextlib.AsyncExitStack() as browsers:
                await Tour(world, browsers).run()
        except (DemoError, ClientError) as error:
            # The folder is about to go.
            logs = [f"--- {name}\n{site.log.read_text()}" for name, site in world.sites.items()]
            raise DemoError("".join([f"the tour has failed: {error}\n", *logs])) from error
        print("\nAll five use cases went as described.", flush=True)
        if stays:
            invite(world, folder)
            await asyncio.Event().wait()


if __name__ == "__main__":
    launcher.main("demo.federation", __doc__, run_sites)
