"""A revocation across nodes, the death of a NATS server, and a node that is cut off."""

import asyncio
import contextlib
import json
import signal
import time
from functools import partial

from aiohttp import ClientError, ClientSession

from demo.checks import PATIENCE_SECONDS, chapter, expect, expect_soon, say, show
from demo.cluster.world import LEASE_SECONDS, Node, World
from demo.processes import send

ALLOWED, REVOKED = "200 OK", "401 revoked"


class Feed:
    """A sensor's WebSocket, read in the background."""

    def __init__(self, client: ClientSession, node: Node, token: str) -> None:
        self.readings = 0
        self.reading = asyncio.create_task(self.read(client, node, token))

    async def read(self, client: ClientSession, node: Node, token: str) -> str:
        address = f"{node.url('gateway')}/sensors/air/ws"
        async with client.ws_connect(address, headers={"Authorization": f"Bearer {token}"}) as socket:
            while isinstance((message := await socket.receive()).data, str):
                self.readings += 1
            return f"closed: {message.data} {message.extra}"

    async def state(self) -> str:
        """Waits for the next reading or the end."""
        before = self.readings
        async with asyncio.timeout(PATIENCE_SECONDS):
            while self.readings == before and not self.reading.done():
                await asyncio.sleep(0.02)
        return self.reading.result() if self.reading.done() else "flowing"


class Tour:
    def __init__(self, world: World, client: ClientSession) -> None:
        self.world, self.client = world, client
        self.a, self.b, self.c = world.nodes
        self.tokens: dict[str, str] = {}
        self.feeds: list[Feed] = []

    async def run(self) -> None:
        try:
            await self.introduction()
            await self.revocation()
            await self.dead_server()
            await self.partition()
        finally:
            for feed in self.feeds:
                feed.reading.cancel()

    async def watch(self, person: str, node: Node) -> Feed:
        self.feeds.append(feed := Feed(self.client, node, self.tokens[person]))
        expect(f"{person} opens a WebSocket on {node.name}", await feed.state(), "flowing")
        return feed

    async def request(self, person: str, node: Node) -> str:
        credential = {"Authorization": f"Bearer {self.tokens[person]}"}
        async with self.client.get(f"{node.url('gateway')}/sensors/air", headers=credential) as response:
            return ALLOWED if response.ok else f"{response.status} {(await response.json())['reason']}"

    async def revoke(self, person: str, node: Node) -> None:
        start = time.monotonic()
        await node.call("revoke", f"city/{person}")
        show(f"watchgate revoke city/{person}, on {node.name}", f"acknowledged after {time.monotonic() - start:.2f} s")

    async def readiness(self, node: Node) -> str:
        with contextlib.suppress(ClientError):
            async with self.client.get(f"{node.url('metrics')}/readyz") as response:
                return str(response.status)
        return "no answer"

    async def members(self) -> str:
        return ", ".join(sorted(node["name"] for node in json.loads(await self.a.call("nodes", "--json"))["nodes"]))

    async def leader(self) -> int:
        async with asyncio.timeout(PATIENCE_SECONDS):
            while True:
                for index, server in enumerate(self.world.servers):
                    if await server.leads(self.client):
                        return index
                await asyncio.sleep(0.1)

    async def introduction(self) -> None:
        chapter("Three gateways and three NATS servers run on loopback. The people and all readings are synthetic.")
        await expect_soon("The nodes that hold a lease", self.members, "a, b, c")
        say("They share their keys, so a token that `a` issues is good on all.")
        self.tokens = {person: await self.a.call("token", person) for person in ("alice", "bob", "carol", "dave")}
        for node in self.world.nodes:
            expect(f"alice reads a sensor through {node.name}", await self.request("alice", node), ALLOWED)

    async def revocation(self) -> None:
        chapter("1. A revocation on one node cuts a stream on another")
        feed = await self.watch("alice", self.b)
        sessions = json.loads(await self.a.call("sessions", "--json"))["sessions"]
        expect(
            "a lists her stream, on node", ", ".join(each["node"] for one in sessions for each in one["streams"]), "b"
        )
        await self.revoke("alice", self.a)
        expect("Her WebSocket on b", await feed.state(), "closed: 1008 revoked")
        expect("Her next request, through c", await self.request("alice", self.c), REVOKED)

    async def dead_server(self) -> None:
        chapter("2. The leading NATS server is killed")
        feed, victim = await self.watch("bob", self.b), self.world.servers[await self.leader()]
        send(victim.process, signal.SIGKILL)
        await victim.process.wait()
        say(f"{victim.name} got SIGKILL. Decisions are local, so traffic goes on while the other two elect a leader.")
        expect("bob reads a sensor through a", await self.request("bob", self.a), ALLOWED)
        show("The new leader", self.world.servers[await self.leader()].name)
        expect("His WebSocket on b", await feed.state(), "flowing")
        await self.revoke("bob", self.c)
        expect("His WebSocket on b", await feed.state(), "closed: 1008 revoked")
        await victim.start(self.world.stack)
        show(victim.name, "started again")

    async def partition(self) -> None:
        chapter("3. A node that cannot reach NATS loses its lease")
        feed = await self.watch("carol", self.c)
        self.world.cable.plugged.clear()
        say(
            "The cable between c and NATS is unplugged. c cannot hear of a revocation now, so the acknowledgement "
            f"waits until its lease of {LEASE_SECONDS} s has run out. By then c has stopped serving."
        )
        await self.revoke("carol", self.a)
        expect("Her WebSocket on c", await feed.state(), "closed: 1008 unavailable")
        expect("/readyz on c", await self.readiness(self.c), "503")
        expect("dave reads a sensor through c", await self.request("dave", self.c), "503 unavailable")
        expect("dave reads a sensor through b", await self.request("dave", self.b), ALLOWED)
        self.world.cable.plugged.set()
        say("The cable is back. c catches up before it serves.")
        await expect_soon("/readyz on c", partial(self.readiness, self.c), "200")
        expect("carol reads a sensor through c", await self.request("carol", self.c), REVOKED)
        expect("dave reads a sensor through c", await self.request("dave", self.c), ALLOWED)
