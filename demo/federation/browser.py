"""An HTTP client with cookies and a device's certificate, which uses the sites as a person would."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

from aiohttp import ClientPayloadError, ClientResponse, ClientSession, ClientTimeout, CookieJar, TCPConnector
from yarl import URL

from demo.checks import PATIENCE_SECONDS, require
from demo.federation.certificates import device
from demo.federation.pages import Form, Page
from demo.federation.world import USERS, Site, World
from demo.processes import DemoError

SENSOR = "/sensors/water"


class Feed:
    """An open SSE stream."""

    def __init__(self, response: ClientResponse) -> None:
        self.response = response

    async def reading(self) -> str:
        line = (await self.response.content.readuntil(b"\n\n")).decode().strip()
        require(line.startswith("data: "), f"the feed answered {self.response.status}: {line}")
        return line

    async def ending(self) -> str:
        """The sensor never ends a feed, and the gateway cuts one by leaving its body unfinished."""
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                await self.response.read()
        except ClientPayloadError:
            return "cut"
        except TimeoutError:
            return "still open"
        return "finished"


class Browser:
    def __init__(self, world: World, device_name: str, address: str) -> None:
        """`address` is where the sites take it to be, as they trust `X-Forwarded-For` from loopback."""
        self.password = world.password
        self.client = ClientSession(
            connector=TCPConnector(ssl=device(world.keys, device_name)),
            cookie_jar=CookieJar(unsafe=True),
            headers={"X-Forwarded-For": address},
            timeout=ClientTimeout(sock_read=PATIENCE_SECONDS),
        )

    async def open(self, address: str | URL) -> Page:
        async with self.client.get(address, headers={"Accept": "text/html"}, max_redirects=20) as response:
            return await page_of(response)

    async def submit(self, form: Form, entries: Iterable[tuple[str, str]] = ()) -> Page:
        headers, data = {"Accept": "text/html", "Origin": str(form.action.origin())}, [*form.hidden.items(), *entries]
        async with self.client.post(form.action, data=data, headers=headers, max_redirects=20) as response:
            return await page_of(response)

    async def sign_in(self, choice: Page, issuer: str) -> Page:
        """From a site's choice of issuers. An issuer that still knows the browser asks for no password."""
        page = await self.open(choice.link(f"Continue with {issuer}"))
        if page.address.name not in ("authorize", "sign-in"):
            return page
        return await self.submit(page.form("password"), [("name", USERS[issuer]), ("password", self.password)])

    async def enter(self, gateway: Site, issuer: str) -> None:
        """Signs in on the origin that asks for the device's certificate."""
        await self.sign_in(await self.open(f"{gateway.for_devices}/.watchgate/sign-in"), issuer)

    async def consent_page(self, site: Site) -> Page:
        page = await self.open(f"{site.home}/.watchgate/consent")
        return page if page.address.name == "consent" else await self.sign_in(page, "city")

    async def grant(self, site: Site, party: str, *fields: str) -> Form:
        """Ticks exactly these, or with none presses "Withdraw all". Returns the form as it is shown afterwards."""
        form = (await self.consent_page(site)).form("consent", party=party)
        saved = await self.submit(form, [(f"field.{party}", name) for name in fields] or [("withdraw", party)])
        form = saved.form("consent", party=party)
        ticked = {name for name, is_ticked in form.boxes.items() if is_ticked}
        require(ticked == set(fields), f"the page shows {ticked} for {party}, not {fields}")
        return form

    async def read(self, gateway: Site, *, address: str = "", token: str = "") -> str:
        """The gateway's verdict on a request for a sensor, such as `200 OK` or `403 no_permit`."""
        given = {"X-Forwarded-For": address, "Authorization": token and f"Bearer {token}"}
        headers = {name: value for name, value in given.items() if value}
        async with self.client.get(gateway.for_devices + SENSOR, headers=headers) as response:
            body = await response.json()
            return f"{response.status} {response.reason if response.ok else body['reason']}"

    @contextlib.asynccontextmanager
    async def follow(self, gateway: Site) -> AsyncIterator[Feed]:
        async with self.client.get(f"{gateway.for_devices}{SENSOR}/events") as response:
            yield Feed(response)


async def page_of(response: ClientResponse) -> Page:
    page = Page(response.url, await response.text())
    if not response.ok:
        raise DemoError(f"{response.url.with_query(None)} answered {response.status}: {page.text}")
    return page
