// A list with a search field and pages. The gateway does the searching and the paging.

import { get, queryString } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { poll } from "../lib/poll.js";
import { empty, failure, input, missingNodes } from "./page.js";

/** @import {Query} from "../lib/api.js" */
/** @import {Child} from "../lib/dom.js" */
/** @import {View} from "../types.js" */

const TYPING_MS = 200;

/**
 * @template Item
 * @param {View} view
 * @param {object} list
 * @param {string} list.name The last segment of its path, and the answer's member.
 * @param {string} list.searchLabel
 * @param {(items: Item[]) => Child} list.draw
 * @param {() => Child} list.whenEmpty
 * @param {Query} [list.query]
 * @param {() => Query} [list.filters] What `controls` are set to. It is kept in the address, as the search is.
 * @param {Child} [list.controls]
 * @param {(total: number) => string} [list.total]
 * @param {boolean} [list.isLive]
 * @param {() => boolean} [list.isPaused]
 */
export function listing(
  view,
  { name, searchLabel, draw, whenEmpty, query, filters, controls, total, isLive = false, isPaused },
) {
  const search = input({
    type: "search",
    placeholder: searchLabel,
    "aria-label": searchLabel,
    value: view.options.get("search") ?? "",
  });
  const [problem, body, pager, summary] = [
    h("div"),
    h("div", "", h("p", "empty faint", "Loading…")),
    h("div"),
    h("span", "faint total"),
  ];
  const chosen = () => ({ ...filters?.(), search: search.value.trim() });
  /** @type {string[]} Where each page after the first begins, up to the one on show. */
  let cursors = [];
  let typing = 0;

  const refresh = poll({
    signal: view.signal,
    isLive,
    isPaused,
    /** @returns {Promise<Record<string, Item[]> & {next?: string | null, total?: number, unreached?: string[]}>} */
    load: () => get(`/v1/${name}`, { limit: 50, ...query, ...chosen(), after: cursors.at(-1) }),
    show(page) {
      update(problem, missingNodes(page.unreached));
      update(body, page[name].length ? draw(page[name]) : h("div", "card", nothing()));
      update(pager, (page.next || cursors.length > 0) && pages(page.next));
      update(summary, total?.(page.total ?? 0));
    },
    fail: (error) => update(problem, failure(error)),
  });

  function nothing() {
    if (cursors.length) return empty("Nothing is left on this page");
    return search.value.trim() ? empty("Nothing matches", `No result for “${search.value.trim()}”.`) : whenEmpty();
  }

  /** @param {string | null | undefined} next */
  function pages(next) {
    const turn = (/** @type {string} */ label, /** @type {string[] | null} */ to) =>
      h("button", { disabled: !to, onclick: () => to && open(to).then(() => element.scrollIntoView()) }, label);
    return h(
      "nav",
      { class: "pager row", "aria-label": "Pages" },
      turn("Previous", cursors.length ? cursors.slice(0, -1) : null),
      h("span", "faint", `Page ${cursors.length + 1}`),
      turn("Next", next ? [...cursors, next] : null),
    );
  }

  /** @param {string[]} to */
  function open(to) {
    cursors = to;
    return refresh();
  }

  function oninput() {
    clearTimeout(typing);
    history.replaceState(null, "", location.hash.split("?")[0] + queryString(chosen()));
    typing = setTimeout(() => open([]), TYPING_MS);
  }

  const element = h(
    "div",
    "stack",
    h("div", { class: "toolbar row", oninput }, search, controls, summary),
    problem,
    body,
    pager,
  );
  return { element, refresh };
}
