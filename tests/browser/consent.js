// Alice decides what two parties learn, and links a second identity. Its own argument is one party's long label.

import assert from "node:assert/strict";

import { harbour, inChromium, inspect, own, password, type } from "./kit.js";

const [longLabel] = own;
const HEADING = "What others learn about you";

await inChromium(async (page) => {
  const hospital = page.getByRole("region", { name: "City hospital" });
  const shop = page.getByRole("region", { name: longLabel });
  const unlink = page.getByRole("button", { name: "Unlink" });

  await page.goto(`${harbour}/.watchgate/consent`);
  await type(page, "alice", password);
  await inspect(page, HEADING, "consent-empty");
  assert.equal(await page.locator("b").count(), 0);

  await hospital.getByLabel("Only whether a network is usual").check();
  await hospital.getByRole("button", { name: "Save" }).click();
  await hospital.getByText("Set by you").waitFor();
  await shop.getByLabel("The networks that you come from").check();
  // Enter must save the choice, not withdraw it.
  await shop.getByLabel("The networks that you come from").press("Enter");
  await shop.getByRole("button", { name: "Withdraw all" }).click();
  await shop.getByText("Gets nothing").waitFor();

  // One Save counts for both parties.
  const [risk, devices] = [hospital.getByLabel("How risky"), shop.getByLabel("The devices that you use")];
  await risk.check();
  await devices.check();
  await hospital.getByRole("button", { name: "Save" }).click();
  await shop.getByText("what is ticked").waitFor();
  await risk.uncheck();
  await devices.uncheck();
  await hospital.getByRole("button", { name: "Save" }).click();
  await shop.getByText("Gets nothing").waitFor();

  await page.getByRole("button", { name: "Link another identity" }).click();
  await page.getByText("Sign in with your other identity.").waitFor();
  await type(page, "a.smith", password);
  await inspect(page, "Link these identities?", "consent-link");
  await page.getByRole("button", { name: "Link them" }).click();
  await inspect(page, HEADING, "consent-linked");
  await unlink.click();
  await unlink.waitFor({ state: "detached" });
});
