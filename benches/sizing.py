"""What a million stored devices cost, on one node and in a cluster: `make bench-size`. It prints a table."""

import argparse
import asyncio
import contextlib
import json
import secrets
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from aiohttp import ClientSession

from demo.cluster.world import NODES, start_servers
from demo.processes import output_of, reserve_port, service

# The most that one change may write in a cluster.
BATCH = 100_000
WRITERS, WRITING_SECONDS = 16, 5
TOKEN = secrets.token_urlsafe(32)


@dataclass(frozen=True)
class Running:
    url: str
    pid: int
    start_seconds: float

    def mebibytes(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) / 1024


@dataclass(frozen=True)
class Site:
    watchgate: Path
    folder: Path
    port: int

    @property
    def command(self) -> tuple[str | Path, ...]:
        return (self.watchgate, "--config", self.folder / "watchgate.toml")

    def write(self, store: str = "") -> "Site":
        (self.folder / "policies").mkdir(parents=True)
        (self.folder / "admin.token").write_text(TOKEN)
        admin = f'[admin]\naddress = "127.0.0.1:{self.port}"\ntoken_file = "admin.token"\n'
        (self.folder / "watchgate.toml").write_text(f'{admin}[audit]\nfile = "audit.log"\n{store}')
        return self

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Running]:
        since = time.monotonic()
        async with service(*self.command, "run", log=self.folder / "output.log", ready=" is ready") as process:
            yield Running(f"http://127.0.0.1:{self.port}/v1", process.pid, time.monotonic() - since)


async def import_devices(client: ClientSession, node: Running, first: int, count: int) -> float:
    """Synthetic devices with four attributes each. Gives the seconds until it is acknowledged."""
    rows = (f"Device,device-{n},true,{n % 5},district-{n % 20},2.{n % 9}.x\n" for n in range(first, first + count))
    table = "type,id,active,level,district,firmware\n" + "".join(rows)
    since = time.monotonic()
    async with client.post(f"{node.url}/import", data=table):
        return time.monotonic() - since


async def changes_a_second(client: ClientSession, nodes: list[Running]) -> float:
    async def write(writer: int) -> int:
        url, done = f"{nodes[writer % len(nodes)].url}/entities/Device/device-{writer}", 0
        while time.monotonic() < since + WRITING_SECONDS:
            async with client.patch(url, json={"attrs": {"seen": time.monotonic_ns()}}):
                done += 1
        return done

    since = time.monotonic()
    return sum(await asyncio.gather(*map(write, range(WRITERS)))) / (time.monotonic() - since)


async def measure(client: ClientSession, nodes: list[Running], devices: int) -> list[str]:
    await asyncio.sleep(3)
    memory, rate = nodes[0].mebibytes(), await changes_a_second(client, nodes)
    more = await import_devices(client, nodes[0], devices, min(BATCH, devices))
    return [f"{memory:.0f}", f"{nodes[0].start_seconds:.1f}", f"{rate:.0f}", f"{more:.1f}"]


async def run(watchgate: Path, folder: Path, devices: int) -> None:
    backup = folder / "site.jsonl"
    async with contextlib.AsyncExitStack() as stack:
        session = ClientSession(headers={"Authorization": f"Bearer {TOKEN}"}, raise_for_status=True)
        client = await stack.enter_async_context(session)
        alone = Site(watchgate, folder / "alone", reserve_port()).write()
        async with alone.running() as node:
            empty = node.mebibytes()
            for first in range(0, devices, BATCH):
                await import_devices(client, node, first, min(BATCH, devices - first))
        await output_of(*alone.command, "state", "export", str(backup))
        async with alone.running() as node:
            rows = {"One node": await measure(client, [node], devices)}

        urls = [server.url("client", "nats") for server in await start_servers(folder, stack)]
        store = f"[store]\nurl = {json.dumps(urls)}\n"
        sites = [Site(watchgate, folder / name, reserve_port()).write(store) for name in NODES]
        await output_of(*sites[0].command, "state", "import", str(backup))
        nodes = [await stack.enter_async_context(site.running()) for site in sites]
        rows["Each of three nodes"] = await measure(client, nodes, devices)

    more = min(BATCH, devices)
    head = f"| {devices:,} devices | Resident MiB | Start, s | Changes a second | Importing {more:,} more, s |"
    lines = [head, "|---|--:|--:|--:|--:|", *(f"| {name} | {' | '.join(row)} |" for name, row in rows.items())]
    lines += ["", f"An empty gateway takes {empty:.0f} MiB, and the export {backup.stat().st_size / 2**20:.0f} MiB."]
    sys.stdout.write("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--watchgate", type=Path, required=True)
    parser.add_argument("--devices", type=int, default=1_000_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(run(options.watchgate.resolve(), Path(folder), options.devices))


if __name__ == "__main__":
    main()
