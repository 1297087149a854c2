// Reasons, counts and times, as people read them.

import { now } from "./api.js";
import { h } from "./dom.js";

/** @type {Record<string, string>} */
const REASONS = {
  permitted: "A policy permits it",
  no_credentials: "No credential was shown",
  invalid_token: "The token is not valid",
  expired: "The credential has expired",
  revoked: "The credential was revoked",
  step_up: "The trust score is too low",
  no_permit: "No policy permits it",
  forbidden: "A policy forbids it",
  policy_error: "A forbid failed to evaluate",
  bad_origin: "It came from another site's page",
  no_route: "No route matches",
  bad_request: "The request is malformed",
  too_large: "The request is too large",
  rate_limited: "The subject made too many requests",
  too_many_streams: "Too many streams are open",
  too_many_failures: "Too many invalid tokens came from this address",
  unavailable: "The gateway could not decide",
  bad_gateway: "The upstream failed",
  upstream_timeout: "The upstream took too long",
  shutdown: "The gateway shut down",
  closed: "Closed by one of its ends",
};

export const SECONDS_IN = { d: 86_400, h: 3600, m: 60, s: 1 };

/** @param {string} reason */
export function because(reason) {
  return REASONS[reason] ?? reason;
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {string} text One of the API's, which start in lower case and have no full stop. */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

/** @param {string | number} time RFC 3339, or Unix time. */
export function dateAndTime(time) {
  const date = new Date(typeof time === "string" ? time : time * 1000);
  return Number.isNaN(date.getTime()) ? "never" : date.toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
}

/** @param {string} time */
export function timeOfDay(time) {
  return h(
    "time",
    { datetime: time, title: dateAndTime(time) },
    new Date(time).toLocaleTimeString([], { hourCycle: "h23" }),
  );
}

/** @param {number} seconds */
export function span(seconds) {
  const [unit, size] = Object.entries(SECONDS_IN).find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${Math.max(0, Math.round(seconds / size))}${unit}`;
}

/** @param {string} time */
export function ago(time) {
  const seconds = now() - Date.parse(time) / 1000;
  return h("time", { datetime: time, title: dateAndTime(time) }, seconds < 5 ? "just now" : `${span(seconds)} ago`);
}
