// One stream: a line that says how it stands, and beneath it why.

import { h } from "../lib/dom.js";
import { ago, because, dateAndTime } from "../lib/words.js";
import { explanation, factsRead, meter, part } from "./explanation.js";
import { badge, requestLink, state, terms } from "./page.js";

/** @import {Stream, Subscription} from "../types.js" */

/** @type {Record<string, string>} */
const PROTOCOLS = { http: "HTTP", sse: "SSE", websocket: "WebSocket", mqtt: "MQTT" };

/** @param {Stream} stream */
export function streamRow(stream) {
  const { request_id: id, action, resource, ended_by: ending } = stream;
  const what = `${action ?? ""} ${resource ?? stream.route}`;
  const summary = h(
    "summary",
    "",
    stream.reason === "closed" ? badge("Ended") : state(stream.state),
    h("span", "faint protocol", PROTOCOLS[stream.protocol] ?? stream.protocol),
    h("span", { class: "clip what", title: what }, h("span", "faint", action), " ", resource ?? stream.route),
    h("span", { class: "clip faint why", title: why(stream) }, why(stream)),
    meter(ending?.score?.value ?? stream.score, ending?.threshold?.value ?? stream.threshold),
    h("span", "faint when", ago(stream.ended ?? stream.opened)),
  );
  const granted = part(
    "Permitted by",
    h(
      "ul",
      "ledger",
      stream.policies.map((name) => h("li", "", name)),
    ),
  );
  const grounds = h(
    "div",
    "stack",
    streamTerms(stream),
    ending &&
      h(
        "div",
        { class: "stack", "data-key": "ending" },
        h("h2", "", "Why it ended"),
        explanation(ending),
        h("h2", "", "Why it was let in"),
      ),
    h("div", "grounds", granted, factsRead(stream.facts), subscriptions(stream)),
  );
  return h("details", { class: "stream", "data-key": id }, summary, grounds);
}

/** @param {Stream} stream */
export function streamTerms(stream) {
  return terms([
    ["Request", requestLink(stream.request_id)],
    ["Resource", stream.resource],
    ["Route", stream.route],
    ["Path", stream.path],
    ["From", stream.ip],
    ["Node", stream.node],
    ["MQTT client", stream.client_id],
    ["Opened", dateAndTime(stream.opened)],
    stream.ended ? ["Ended", dateAndTime(stream.ended)] : ["Credential ends", dateAndTime(stream.expires)],
  ]);
}

/** @param {Stream} stream */
export function subscriptions({ subscriptions = [] }) {
  const row = (/** @type {Subscription} */ each) => {
    const notes = [
      `QoS ${each.qos}`,
      each.reason && because(each.reason),
      each.withheld.length && `Withheld: ${each.withheld.join(", ")}`,
    ];
    const words = h("div", "", h("code", "", each.filter), h("div", "faint small", notes.filter(Boolean).join(" · ")));
    return h("li", { "data-key": each.filter }, words, state(each.state));
  };
  return subscriptions.length > 0 && part("Subscriptions", h("ul", "ledger", subscriptions.map(row)));
}

/** @param {Stream} stream */
function why({ reason, ended_by: ending, subscriptions = [], policies }) {
  const forbids = ending?.policies.filter(({ effect, matched }) => effect === "forbid" && matched) ?? [];
  if (reason === "forbidden" && forbids.length) return `Forbidden by ${forbids.map(({ id }) => id).join(", ")}`;
  if (reason) return because(reason);
  const held = subscriptions.filter((each) => each.reason);
  if (held.length)
    return `${held.length} of ${subscriptions.length} suspended: ${because(held[0].reason ?? "").toLowerCase()}`;
  return policies.length ? `Permitted by ${policies.join(", ")}` : "";
}
