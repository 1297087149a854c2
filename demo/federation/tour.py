"""The five use cases, in an order in which each builds on the last."""

import contextlib
from functools import partial

from demo.checks import chapter, expect, expect_soon, require, say, show
from demo.federation.browser import Browser
from demo.federation.pages import Form
from demo.federation.world import RELYING, Site, World

# From the ranges that are reserved for documentation.
HOME, OFFICE, ELSEWHERE = "192.0.2.10", "198.51.100.20", "203.0.113.66"
HOME_NETWORK, OFFICE_NETWORK = "192.0.2.0/24", "198.51.100.0/24"
ALICE = "city/alice"
ALLOWED, REFUSED = "200 OK", "403 no_permit"


async def verified_sources(site: Site) -> str:
    return ", ".join(source["name"] for source in (await site.inspect("federation"))["sources"] if source["verified"])


async def heard(site: Site, field: str) -> list[str]:
    """The networks or devices that the site's sources have told it of Alice."""
    sources = (await site.inspect(f"signals/{ALICE}")).get("sources", [])
    return sorted(seen["value"] for source in sources if source["source"] for seen in source[field])


async def networks(site: Site) -> str:
    return ", ".join(await heard(site, "ip")) or "none"


def show_form(form: Form) -> None:
    show(form.heading, "  ".join(f"[{'x' if is_ticked else ' '}] {name}" for name, is_ticked in form.boxes.items()))


class Tour:
    def __init__(self, world: World, stack: contextlib.AsyncExitStack) -> None:
        self.world, self.stack = world, stack
        self.provider, self.dashboard, self.waterworks = (world.sites[name] for name in RELYING)
        self.alice = self.browser("laptop", HOME)

    def browser(self, device: str, address: str) -> Browser:
        browser = Browser(self.world, device, address)
        self.stack.push_async_callback(browser.client.close)
        return browser

    async def report_health(self, status: str) -> None:
        await self.provider.call("entity", "set", f"Subject::{ALICE}", f"compliance={status}")

    async def run(self) -> None:
        await self.introduction()
        await self.outdated_device()
        await self.usual_network()
        await self.new_identity()
        await self.forged_token()
        await self.consent()

    async def introduction(self) -> None:
        chapter("Five Watchgates run on loopback. Alice, her networks and all readings are synthetic.")
        say(
            "`city` and `coop` are identity providers. `dashboard` and `waterworks` are gateways in front of sensors. "
            "`provider` knows people's context and the health of their devices. Each receiver sets up its own stream."
        )
        for site, source in (self.provider, "dashboard"), (self.dashboard, "provider"), (self.waterworks, "provider"):
            await expect_soon(f"{site.name} has a verified stream from", partial(verified_sources, site), source)

    async def outdated_device(self) -> None:
        chapter("1. A device-health provider reports an outdated device")
        read = partial(self.alice.read, self.dashboard)
        say("The dashboard wants a healthy device. Hers is, but the provider may not say so until she agrees.")
        await self.report_health("compliant")
        await self.alice.enter(self.dashboard, "city")
        expect("dashboard, signed in at city", await read(), REFUSED)
        say("She ticks `compliance` on the provider's consent page, and opens a feed.")
        show_form(await self.alice.grant(self.provider, "dashboard", "compliance"))
        await expect_soon("dashboard", read, ALLOWED)
        async with self.alice.follow(self.dashboard) as feed:
            show("her feed", await feed.reading())
            say("The provider finds her laptop outdated. The identity provider knows nothing of it.")
            await self.report_health("not-compliant")
            expect("her feed", await feed.ending(), "cut")
        expect("dashboard", await read(), REFUSED)
        await self.report_health("compliant")
        await expect_soon("dashboard, once the laptop is up to date", read, ALLOWED)

    async def usual_network(self) -> None:
        chapter("2. A gateway that she rarely uses asks whether her network is usual")
        say(
            "She lets the dashboard tell the provider where she comes from, and uses it from home. Here "
            '`usual_after = "0s"` makes one sighting usual; by default it takes two, a day apart.'
        )
        show_form(await self.alice.grant(self.dashboard, "provider", "ip", "device"))

        async def use_dashboard() -> str:
            require(await self.alice.read(self.dashboard) == ALLOWED, "the dashboard has refused her")
            return f"{await networks(self.provider)} and {len(await heard(self.provider, 'device'))} device"

        await expect_soon("the provider knows", use_dashboard, f"{HOME_NETWORK} and 1 device")
        say("The waterworks has never seen her. It wants a usual network and device, and may ask once she agrees.")
        read = partial(self.alice.read, self.waterworks)
        await self.alice.enter(self.waterworks, "city")
        expect(f"waterworks, from home ({HOME})", await read(), REFUSED)
        show_form(await self.alice.grant(self.provider, "waterworks", "used:ip", "used:device"))
        await expect_soon(f"waterworks, from home ({HOME})", read, ALLOWED)
        expect(f"waterworks, from elsewhere ({ELSEWHERE})", await read(address=ELSEWHERE), REFUSED)

    async def new_identity(self) -> None:
        chapter("3. She changes her identity provider")
        say("At coop she is member-17, of whom nothing is known.")
        member = self.browser("laptop", HOME)
        read = partial(member.read, self.waterworks)
        await member.enter(self.waterworks, "coop")
        expect("waterworks, as coop/member-17 from home", await read(), REFUSED)
        say('At the provider she presses "Link another identity", signs in at coop too, and confirms.')
        choice = await self.alice.submit((await self.alice.consent_page(self.provider)).form("link"))
        question = await self.alice.sign_in(choice, "coop")
        linked = await self.alice.submit(question.form("link"))
        expect("her page as coop/member-17 lists", linked.form("unlink").hidden["identity"], ALICE)
        await expect_soon("waterworks, as coop/member-17 from home", read, ALLOWED)
        expect("waterworks, as coop/member-17 from elsewhere", await read(address=ELSEWHERE), REFUSED)

    async def forged_token(self) -> None:
        chapter("4. A compromised identity provider mints a token for her")
        say("The token is valid, as the last line shows. But the waterworks asks the provider too, not only city.")
        token = await self.world.sites["city"].call("token", "alice")
        for what, device, address, verdict in (
            ("unknown device, unusual network", "stranger", ELSEWHERE, REFUSED),
            ("unknown device, her network", "stranger", HOME, REFUSED),
            ("her laptop, her network", "laptop", HOME, ALLOWED),
        ):
            found = await self.browser(device, address).read(self.waterworks, token=token)
            expect(f"waterworks, {what}", found, verdict)
        say("Context is only as good as its sources: an intruder whom the dashboard lets in would become usual too.")

    async def consent(self) -> None:
        chapter("5. She sees who gets what, and withdraws")
        say("She grants the dashboard `ip`, her networks themselves. The waterworks has `used:ip`, only yes or no.")
        await self.alice.grant(self.provider, "dashboard", "compliance", "ip")
        page = await self.alice.consent_page(self.provider)
        for party in "dashboard", "waterworks":
            show_form(page.form("consent", party=party))
        told = "networks that the dashboard was told"
        await expect_soon(told, partial(networks, self.dashboard), HOME_NETWORK)
        expect("networks that the waterworks was told", await networks(self.waterworks), "none")

        say("She unticks `ip`, and goes to the office. The provider learns of that network, and does not pass it on.")
        show_form(await self.alice.grant(self.provider, "dashboard", "compliance"))
        read = partial(self.alice.read, self.dashboard, address=OFFICE)
        expect(f"dashboard, from the office ({OFFICE})", await read(), ALLOWED)
        await expect_soon("the provider knows", partial(networks, self.provider), f"{HOME_NETWORK}, {OFFICE_NETWORK}")
        # Events come in order, so any about the office would have arrived before this one.
        await self.report_health("not-compliant")
        await expect_soon("dashboard, after a later report on her laptop", read, REFUSED)
        expect(told, await networks(self.dashboard), "none")
        await self.report_health("compliant")

        say("She withdraws all from the waterworks while a feed is open there.")
        async with self.alice.follow(self.waterworks) as feed:
            show("her feed", await feed.reading())
            show_form(await self.alice.grant(self.provider, "waterworks"))
            expect("her feed", await feed.ending(), "cut")
        expect("waterworks, from home", await self.alice.read(self.waterworks), REFUSED)
