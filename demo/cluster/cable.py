"""A network link that the tour can unplug."""

import asyncio
import contextlib
from asyncio import StreamReader, StreamWriter
from collections.abc import AsyncIterator


class Cable:
    """Unplugged, it holds all bytes back and tells neither end, as a real partition does."""

    def __init__(self) -> None:
        self.plugged = asyncio.Event()
        self.plugged.set()

    @contextlib.asynccontextmanager
    async def to(self, port: int) -> AsyncIterator[int]:
        """Yields a loopback port that leads to this one."""
        connections: set[asyncio.Task[None]] = set()

        def accept(reader: StreamReader, writer: StreamWriter) -> None:
            task = asyncio.create_task(self.join(reader, writer, port))
            connections.add(task)
            task.add_done_callback(connections.discard)

        async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
            try:
                yield server.sockets[0].getsockname()[1]
            finally:
                for task in connections:
                    task.cancel()

    async def join(self, near_reader: StreamReader, near_writer: StreamWriter, port: int) -> None:
        with contextlib.closing(near_writer), contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(self.copy(near_reader, far_writer), self.copy(far_reader, near_writer))

    async def copy(self, reader: StreamReader, writer: StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                await self.plugged.wait()
                writer.write(data)
                await writer.drain()
