"""Runs the gateway in front of a small synthetic city, until Ctrl-C."""

import argparse
import asyncio
import contextlib
import json
import os
import secrets
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from string import Template

from demo import city
from demo.processes import (
    DemoError,
    PortTakenError,
    is_free,
    listen,
    output_of,
    reserve_ports,
    service,
    until_signalled,
)
from demo.sensors import SENSORS

HERE = Path(__file__).resolve().parent
# One sign-in serves every origin in a browser, so the operator must be a viewer too, to have both side by side.
USERS = (("alice", 5, ["staff", "operators"]), ("bob", 2, ["staff"]))


def write_site(folder: Path, watchgate: Path, ports: dict[str, int]) -> None:
    shutil.copytree(HERE / "site/policies", folder / "policies")
    (folder / "watchgate.toml").write_text(Template((HERE / "site/watchgate.toml").read_text()).substitute(ports))
    (folder / "admin.token").write_text(secrets.token_urlsafe(32))
    (folder / "mosquitto.conf").write_text(f"listener {ports['broker']} 127.0.0.1\nallow_anonymous true\n")
    (folder / "bin").mkdir()
    (folder / "bin/watchgate").symlink_to(watchgate)
    subscribe = folder / "bin/subscribe"
    subscribe.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, str(HERE / "subscribe.py")])} "$@"\n')
    subscribe.chmod(0o755)


async def populate(*watchgate: str | Path) -> dict[str, str]:
    """Stores what the policies read, adds the users, and returns their secrets for the tour."""

    async def call(*arguments: str) -> str:
        return await output_of(*watchgate, *arguments)

    await call("env", "set", "threat=normal")
    for sensor in SENSORS:
        access = f"owner=@Subject::{sensor.owner}" if sensor.owner else f"level={sensor.level}"
        sensitive = f"sensitive={json.dumps(sensor.sensitive)}"
        await call("entity", "set", f"Sensor::{sensor.id}", f"name={sensor.name}", access, sensitive)
    passwords = {}
    for name, level, groups in USERS:
        passwords[name] = secrets.token_hex(8)
        memberships = [f"--group={group}" for group in groups]
        await output_of(*watchgate, "user", "add", name, *memberships, typed=passwords[name])
        await call("entity", "set", f"Subject::city/{name}", f"level={level}")
    authenticator = json.loads(await call("user", "totp", "alice", "--step-up-only", "--json"))
    token = await call("token", "alice", "--group=staff", '--claim=amr=["pwd"]', "--ttl=12h")
    return passwords | {"code": authenticator["recovery_codes"][0], "token": token}


async def run_city(watchgate: Path, mosquitto: str, **preferred: int) -> None:
    """Takes the preferred ports if they are free. Ends only by being cancelled or by failing."""
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="watchgate-demo-")))
        listener = stack.enter_context(listen())
        ports = reserve_ports("gateway", "admin", "metrics", "broker") | {"api": listener.getsockname()[1]}
        ports |= {use: port for use, port in preferred.items() if is_free(port)}
        write_site(folder, watchgate, ports)

        await stack.enter_async_context(city.api(listener, console=f"http://127.0.0.1:{ports['admin']}"))
        command = (watchgate, "--config", folder / "watchgate.toml")
        logs = [folder / "mosquitto.log", folder / "watchgate.log"]
        services = [
            service(mosquitto, "-c", folder / "mosquitto.conf", log=logs[0], ready=" running"),
            service(*command, "run", log=logs[1], ready=" is ready"),
        ]
        processes = [await stack.enter_async_context(each) for each in services]
        credentials = await populate(*command) | {"admin_token": (folder / "admin.token").read_text()}
        tour = Template((HERE / "tour.txt").read_text())
        print(tour.substitute(ports, **credentials, folder=shlex.quote(str(folder))), end="", flush=True)

        sensors = asyncio.create_task(city.publish(ports["broker"]))
        stack.callback(sensors.cancel)
        ends = {asyncio.create_task(process.wait()): log for process, log in zip(processes, logs, strict=True)}
        ended, _ = await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        log = ends[ended.pop()]
        raise DemoError(f"{log.stem} has stopped:\n{log.read_text()}")


async def run(watchgate: Path) -> None:
    mosquitto = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if not mosquitto:
        raise DemoError("mosquitto is not installed; `make demo` installs it")
    with until_signalled():
        with contextlib.suppress(PortTakenError):
            await run_city(watchgate, mosquitto, gateway=8080, admin=9900)
        # Demos that start together would contend for the usual ports again.
        await run_city(watchgate, mosquitto)


def main() -> None:
    parser = argparse.ArgumentParser(prog="demo", description=__doc__)
    parser.add_argument("--watchgate", type=Path, required=True, help="the built binary")
    try:
        asyncio.run(run(parser.parse_args().watchgate.resolve()))
    except (DemoError, OSError) as error:
        sys.exit(f"demo: {error}")


if __name__ == "__main__":
    main()
