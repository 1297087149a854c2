"""Writes the files of three NATS servers and three gateways, and starts them."""

import contextlib
import json
import secrets
import shutil
from asyncio.subprocess import Process
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

from aiohttp import ClientError, ClientSession

from demo.cluster.cable import Cable
from demo.processes import output_of, reserve_ports, service

HERE = Path(__file__).resolve().parent
NATS_SERVER = HERE.parents[1] / "target/nats-server"
NODES, SERVERS = ("a", "b", "c"), ("nats-1", "nats-2", "nats-3")
# Long enough to outlast an election among the NATS servers.
LEASE_SECONDS = 15


@dataclass
class Member:
    """A process with a folder of its own."""

    name: str
    folder: Path
    ports: dict[str, int]
    process: Process = field(init=False)

    @property
    def log(self) -> Path:
        return self.folder / "output.log"

    def url(self, port: str, scheme: str = "http") -> str:
        return f"{scheme}://127.0.0.1:{self.ports[port]}"

    def write(self, template: str, **values: object) -> None:
        self.folder.mkdir()
        text = Template((HERE / template).read_text()).substitute(self.ports, name=self.name, **values)
        (self.folder / template).write_text(text)


@dataclass
class Server(Member):
    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        running = service(NATS_SERVER, "-c", self.folder / "nats.conf", log=self.log, ready="Server is ready")
        self.process = await stack.enter_async_context(running)

    async def leads(self, client: ClientSession) -> bool:
        """Whether it is the leader of the gateways' stream."""
        with contextlib.suppress(ClientError):
            async with client.get(f"{self.url('monitoring')}/jsz?streams=true") as response:
                accounts = (await response.json()).get("account_details", [])
            streams = [stream for account in accounts for stream in account.get("stream_detail", [])]
            return any(each["name"] == "watchgate" and each["cluster"].get("leader") == self.name for each in streams)
        return False


@dataclass
class Node(Member):
    watchgate: Path

    @property
    def command(self) -> tuple[str | Path, ...]:
        return (self.watchgate, "--config", self.folder / "watchgate.toml")

    async def call(self, *arguments: str) -> str:
        return await output_of(*self.command, *arguments)


@dataclass(frozen=True)
class World:
    nodes: list[Node]
    servers: list[Server]
    # Between the last node and NATS.
    cable: Cable
    stack: contextlib.AsyncExitStack


async def start_servers(folder: Path, stack: contextlib.AsyncExitStack) -> list[Server]:
    servers = [Server(name, folder / name, reserve_ports("client", "monitoring", "route")) for name in SERVERS]
    routes = json.dumps([server.url("route", "nats") for server in servers])
    for server in servers:
        server.write("nats.conf", routes=routes, data=server.folder / "data")
        await server.start(stack)
    return servers


@contextlib.asynccontextmanager
async def running(watchgate: Path, folder: Path, api: int) -> AsyncIterator[World]:
    """`api` is the port of the service behind the gateways."""
    nodes = [Node(name, folder / name, reserve_ports("gateway", "admin", "metrics"), watchgate) for name in NODES]
    cable, admin_token = Cable(), secrets.token_urlsafe(32)

    # The gateways stop first and give their leases back, unless a Ctrl-C has reached NATS too.
    async with contextlib.AsyncExitStack() as store, contextlib.AsyncExitStack() as gateways:
        servers = await start_servers(folder, store)
        direct = [server.ports["client"] for server in servers]
        cabled = [await store.enter_async_context(cable.to(port)) for port in direct]
        for node, ways in zip(nodes, (direct, direct, cabled), strict=True):
            urls = json.dumps([f"nats://127.0.0.1:{port}" for port in ways])
            node.write("watchgate.toml", servers=urls, lease=LEASE_SECONDS, front=nodes[0].ports["gateway"], api=api)
            shutil.copy(HERE / "sensors.cedar", node.folder)
            (node.folder / "admin.token").write_text(admin_token)
            node.process = await gateways.enter_async_context(
                service(*node.command, "run", log=node.log, ready=" is ready")
            )
        gateways.callback(cable.plugged.set)
        yield World(nodes, servers, cable, store)
