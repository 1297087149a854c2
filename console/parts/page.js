// The pieces that pages are made of.

import { ApiError, encoded, hasStatus } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { entityName, shown } from "../lib/values.js";
import { sentence } from "../lib/words.js";

/** @import {Child} from "../lib/dom.js" */
/** @import {Members, Reference} from "../types.js" */

/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

const TOAST_MS = 6000;
const CHIPS_SHOWN = 6;
/** A value with more characters gets a row of its own. */
const LONG_TERM = 60;

/** @type {Record<string, [string, Tone]>} */
const STATES = {
  active: ["Active", "good"],
  suspended: ["Suspended", "warn"],
  ended: ["Ended", "bad"],
  allow: ["Allowed", "good"],
  step_up: ["Step up", "warn"],
  deny: ["Denied", "bad"],
  cut: ["Cut", "info"],
};

let toastTimer = 0;

/**
 * @param {string} title
 * @param {Child} [about]
 * @param {Child[]} actions
 */
export function header(title, about, ...actions) {
  const words = h("div", "", h("h1", { tabindex: -1, title }, title), about && h("p", "faint", about));
  return h("div", "heading", words, h("div", "row", actions));
}

/**
 * @param {string} label
 * @param {string} href
 */
export function back(label, href) {
  return h("a", { class: "back", href }, `← ${label}`);
}

/**
 * @param {Child} title
 * @param {Child[]} content
 */
export function card(title, ...content) {
  return h("section", "card padded stack", h("h2", "", title), content);
}

/**
 * @param {string} title
 * @param {Child} [advice]
 */
export function empty(title, advice) {
  return h("div", { class: "empty", "data-key": "empty" }, h("strong", "", title), h("p", "faint", advice));
}

/**
 * @param {Child} text
 * @param {Tone} tone
 */
export function badge(text, tone = "plain") {
  return h("span", `badge ${tone}`, text);
}

/** @param {string} name A stream's state or a decision's outcome. */
export function state(name) {
  return badge(...(STATES[name] ?? [name, "plain"]));
}

/**
 * @param {Tone} tone
 * @param {Child[]} content
 */
export function notice(tone, ...content) {
  return h("div", { class: `notice stack ${tone}`, role: tone === "bad" && "alert" }, content);
}

/** @param {unknown} error */
export function failure(error) {
  const id = error instanceof ApiError && error.problem.request_id;
  const signIn = h("a", { href: "/", target: "_blank" }, "Sign in again in another tab");
  return notice(
    "bad",
    h(
      "p",
      "",
      sentence(error instanceof Error ? error.message : String(error)),
      id && [" Request ", requestLink(id), "."],
    ),
    hasStatus(error, 401) && h("p", "", signIn, ", then try once more here."),
  );
}

/**
 * @param {string} text
 * @param {Tone} tone
 */
export function toast(text, tone = "plain") {
  const place = /** @type {HTMLElement} */ (document.getElementById("toast"));
  fill(place, h("p", tone, text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(place), TOAST_MS);
}

/**
 * On a narrow screen each row becomes a block, and each cell shows its column's name.
 * @param {string[]} columns An empty name is for buttons.
 * @param {{key?: string, cells: Child[]}[]} rows
 */
export function table(columns, rows) {
  const head = columns.map((name) => (name ? h("th", { scope: "col" }, name) : h("td")));
  const cell = (/** @type {Child} */ content, /** @type {number} */ index) =>
    h("td", { "data-label": columns[index] }, h("div", "", content));
  const body = rows.map(({ key, cells }) => h("tr", { "data-key": key }, cells.map(cell)));
  return h("table", "", h("thead", "", h("tr", "", head)), h("tbody", "", body));
}

/** @param {[string, Child][]} entries Those without a value are left out. */
export function terms(entries) {
  const term = (/** @type {[string, Child]} */ [name, value]) => {
    const definition = h("dd", "", value);
    const isLong = definition.textContent.length > LONG_TERM;
    return h("div", { "data-key": name, class: isLong && "wide" }, h("dt", "", name), definition);
  };
  return h("dl", "terms", entries.filter(([, value]) => value).map(term));
}

/** @param {string[]} texts */
export function chips(texts) {
  const more = texts.length - CHIPS_SHOWN;
  const chip = (/** @type {string} */ text) => h("code", { class: "chip clip", title: text }, text);
  return h("span", "chips", texts.slice(0, CHIPS_SHOWN).map(chip), more > 0 && h("span", "faint", `and ${more} more`));
}

/** @param {Members} members */
export function pairs(members) {
  return chips(Object.entries(members).map(([name, value]) => `${name} = ${shown(value)}`));
}

/** @param {string} id */
export function requestLink(id) {
  return h("a", { class: "mono", href: encoded`#/decisions/${id}` }, id);
}

/**
 * @param {Reference} entity
 * @param {string} text
 */
export function entityLink(entity, text = entityName(entity)) {
  return h("a", { href: encoded`#/entities/${entity.type}/${entity.id}` }, text);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {Child} [hint]
 */
export function field(label, control, hint) {
  return h("div", "field", h("label", "", h("span", "", label), control), hint && h("p", "faint small", hint));
}

/**
 * @param {Child} label
 * @param {HTMLInputElement} control A check box or a radio button.
 */
export function choice(label, control) {
  return h("label", "choice", control, h("span", "", label));
}

/** @param {Record<string, string | boolean>} attributes */
export function input(attributes = {}) {
  return h("input", { type: "text", autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });
}

/**
 * @param {string[][]} options Each a value and its label.
 * @param {string} chosen
 * @param {string} [label]
 */
export function select(options, chosen, label) {
  return h(
    "select",
    { "aria-label": label },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
}

/**
 * @param {string} className
 * @param {() => unknown} submit
 * @param {Child[]} content
 */
export function form(className, submit, ...content) {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    submit();
  };
  return h("form", { class: className, onsubmit }, content);
}

/** @param {string[]} [names] The nodes of a cluster that did not answer. */
export function missingNodes(names = []) {
  return names.length > 0 && notice("warn", h("p", "", `Streams are missing: no answer from ${names.join(", ")}.`));
}
