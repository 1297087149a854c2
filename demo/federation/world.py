"""Writes the five sites' files, and starts a Watchgate for each."""

import contextlib
import json
import secrets
import shutil
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from string import Template
from typing import Any

from aiohttp import ClientSession

from demo.federation.certificates import make_keys
from demo.processes import output_of, reserve_ports, service

SITES = Path(__file__).resolve().parent / "sites"
# Her name at each issuer.
USERS = {"city": "alice", "coop": "member-17"}
RELYING = ("provider", "dashboard", "waterworks")
# Each is a receiver and its transmitter.
STREAMS = (("provider", "dashboard"), ("dashboard", "provider"), ("waterworks", "provider"))


@dataclass(frozen=True)
class Site:
    name: str
    folder: Path
    watchgate: Path
    ports: dict[str, int]
    admin_token: str = field(default_factory=lambda: secrets.token_urlsafe(32))

    @property
    def home(self) -> str:
        return f"http://127.0.0.1:{self.ports['own']}"

    @property
    def for_devices(self) -> str:
        return f"https://127.0.0.1:{self.ports['tls']}"

    @property
    def command(self) -> tuple[str | Path, ...]:
        return (self.watchgate, "--config", self.folder / "watchgate.toml")

    @property
    def log(self) -> Path:
        return self.folder / "watchgate.log"

    def write(self, others: dict[str, int]) -> None:
        shutil.copytree(SITES / ("issuer" if self.name in USERS else self.name), self.folder)
        config = self.folder / "watchgate.toml"
        config.write_text(Template(config.read_text()).substitute(others | self.ports, name=self.name))
        (self.folder / "admin.token").write_text(self.admin_token)

    async def call(self, *arguments: str, typed: str = "") -> str:
        return await output_of(*self.command, *arguments, typed=typed)

    async def inspect(self, path: str) -> dict[str, Any]:
        """The admin API's answer. It is empty where nothing is stored."""
        address, credential = f"http://127.0.0.1:{self.ports['admin']}/v1/{path}", f"Bearer {self.admin_token}"
        async with ClientSession() as client, client.get(address, headers={"Authorization": credential}) as response:
            if response.status == 404:
                return {}
            response.raise_for_status()
            return dict(await response.json())


@dataclass(frozen=True)
class World:
    sites: dict[str, Site]
    keys: Path
    password: str


async def enrol(issuer: Site, world: World) -> None:
    """Gives the issuer its one user, and makes the other sites its clients."""
    await issuer.call("user", "add", USERS[issuer.name], typed=world.password)
    for name in RELYING:
        site = world.sites[name]
        callback = f"--redirect-uri={site.home}/.watchgate/callback"
        client = json.loads(await issuer.call("client", "add", name, callback, "--audience=gateway", "--json"))
        (site.folder / f"{name}-at-{issuer.name}.secret").write_text(client["secret"])


@contextlib.asynccontextmanager
async def running(watchgate: Path, folder: Path, api: int) -> AsyncIterator[World]:
    """`api` is the port of the service behind both gateways."""
    names = (*USERS, *RELYING)
    sites = {name: Site(name, folder / name, watchgate, reserve_ports("own", "tls", "admin")) for name in names}
    world = World(sites, folder / "keys", password=secrets.token_hex(8))
    await make_keys(world.keys)
    for site in sites.values():
        site.write({name: other.ports["own"] for name, other in sites.items()} | {"api": api})
    for receiver, transmitter in STREAMS:
        secret = secrets.token_urlsafe(32)
        (sites[receiver].folder / f"{receiver}-at-{transmitter}.secret").write_text(secret)
        (sites[transmitter].folder / f"{receiver}.secret").write_text(secret)

    async with contextlib.AsyncExitStack() as stack:
        for site in sites.values():
            await stack.enter_async_context(service(*site.command, "run", log=site.log, ready=" is ready"))
            if site.name in USERS:
                await enrol(site, world)
        yield world
