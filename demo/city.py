"""The services behind the gateway: the sensor API, the dashboard's files, and the sensors' MQTT client."""

import asyncio
import contextlib
import dataclasses
import json
import socket
from collections.abc import AsyncIterator
from pathlib import Path

from aiohttp import web
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from demo.sensors import SENSORS, Sensor

DASHBOARD = Path(__file__).resolve().parent / "dashboard"
CONSOLE = web.AppKey("console", str)


def sensor_of(request: web.Request) -> Sensor:
    for sensor in SENSORS:
        if sensor.id == request.match_info["id"]:
            return sensor
    raise web.HTTPNotFound


async def latest(request: web.Request) -> web.Response:
    return web.json_response(text=sensor_of(request).latest() + "\n")


async def history(request: web.Request) -> web.Response:
    return web.json_response(sensor_of(request).history())


async def events(request: web.Request) -> web.StreamResponse:
    sensor, response = sensor_of(request), web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    with contextlib.suppress(ConnectionError):
        await response.prepare(request)
        async for reading in sensor.readings():
            await response.write(f"data: {reading}\n\n".encode())
    return response


async def websocket(request: web.Request) -> web.StreamResponse:
    sensor, response = sensor_of(request), web.WebSocketResponse()
    with contextlib.suppress(ConnectionError, TimeoutError):
        await response.prepare(request)
        while not response.closed:
            await response.send_str(sensor.latest())
            # Reading is what answers pings and a close.
            with contextlib.suppress(TimeoutError):
                await response.receive(timeout=1)
    return response


async def open_floodgate(request: web.Request) -> web.Response:
    answer = {"floodgate": "open", "by": request.headers.get("X-Watchgate-Subject")}
    return web.json_response(text=json.dumps(answer) + "\n")


async def dashboard(_request: web.Request) -> web.FileResponse:
    return web.FileResponse(DASHBOARD / "index.html", headers={"Content-Security-Policy": "default-src 'self'"})


async def overview(request: web.Request) -> web.Response:
    sensors = [dataclasses.asdict(sensor) for sensor in SENSORS if sensor.chart]
    viewer = request.headers.get("X-Watchgate-Subject")
    return web.json_response({"viewer": viewer, "console": request.app[CONSOLE], "sensors": sensors})


async def stepped_up(_request: web.Request) -> web.Response:
    """A browser gets here once the gateway has asked it for whatever the sensor takes."""
    raise web.HTTPSeeOther("/")


async def forbid_caching(_request: web.Request, response: web.StreamResponse) -> None:
    """Else a browser shows the dashboard from its cache to someone who should be sent to sign in."""
    response.headers["Cache-Control"] = "no-store"


@contextlib.asynccontextmanager
async def api(listener: socket.socket, console: str) -> AsyncIterator[None]:
    """Serves the sensor API and the dashboard. It checks no credential: that is the gateway's job."""
    app = web.Application()
    app[CONSOLE] = console
    app.on_response_prepare.append(forbid_caching)
    app.router.add_get("/", dashboard)
    app.router.add_get("/overview", overview)
    app.router.add_static("/dashboard", DASHBOARD)
    app.router.add_get("/sensors/{id}", latest)
    app.router.add_get("/sensors/{id}/history", history)
    app.router.add_get("/sensors/{id}/step-up", stepped_up)
    app.router.add_get("/sensors/{id}/events", events)
    app.router.add_get("/sensors/{id}/ws", websocket)
    app.router.add_post("/floodgate/open", open_floodgate)
    runner = web.AppRunner(app, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


async def publish(broker_port: int) -> None:
    """Publishes each sensor's readings to city/<id>/reading until it is cancelled."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect_async("127.0.0.1", broker_port)
    client.loop_start()

    async def report(sensor: Sensor) -> None:
        async for reading in sensor.readings():
            client.publish(f"city/{sensor.id}/reading", reading)

    try:
        await asyncio.gather(*map(report, SENSORS))
    finally:
        # This ends the client's thread. `loop_stop` would raise if that happened during its call.
        client.disconnect()
