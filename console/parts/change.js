// Every change: a dry run, a dialog that shows what it would do, and only then the change itself.

import { send } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { because, count, sentence } from "../lib/words.js";
import { openDialog } from "./dialog.js";
import { failure, missingNodes, notice, table, toast } from "./page.js";

/** @import {Answer, Call} from "../lib/api.js" */
/** @import {Child} from "../lib/dom.js" */
/** @import {Cut, Preview} from "../types.js" */

/**
 * @typedef {object} Change
 * @property {string} title
 * @property {string} verb On the button that applies it.
 * @property {string} done Said afterwards.
 * @property {() => Call} call
 * @property {Child} [about] A control in it that changes has `call` asked and previewed again.
 * @property {boolean} [isDestructive]
 */

const CUTS_SHOWN = 100;

/** A second click, while the dry run is on its way, must not open a second dialog. */
let isUnderWay = false;

/**
 * Gives `null` if the person cancels, and throws what the gateway refuses.
 * @template Value
 * @param {Change} wanted
 * @returns {Promise<Answer<Value> | null>}
 */
export async function change(wanted) {
  if (isUnderWay) return null;
  isUnderWay = true;
  try {
    const call = wanted.call();
    const agreed = await ask(wanted, call, await dryRun(call));
    if (!agreed) return null;
    /** @type {Answer<Value>} */
    const answer = await send(agreed);
    toast(answer.cuts ? `${wanted.done}. ${count(answer.cuts, "stream")} cut.` : `${wanted.done}.`);
    return answer;
  } finally {
    isUnderWay = false;
  }
}

/**
 * For a button that has no form to show a refusal in.
 * @template Value
 * @param {Change} wanted
 * @returns {Promise<Answer<Value> | null>}
 */
export async function changeOrSay(wanted) {
  try {
    return await change(wanted);
  } catch (error) {
    const dialog = openDialog(wanted.title, failure(error), h("button", { onclick: () => dialog.close() }, "Close"));
    return null;
  }
}

/** @param {Call} call */
async function dryRun(call) {
  return /** @type {Preview} */ ((await send({ ...call, query: { ...call.query, dry_run: true } })).value);
}

/**
 * Gives the call whose preview was on show when the person agreed.
 * @param {Change} wanted
 * @param {Call} call
 * @param {Preview} preview
 * @returns {Promise<Call | null>}
 */
function ask(wanted, call, preview) {
  const effects = h("div", { class: "stack", "aria-live": "polite" });
  const apply = h("button", { onclick: () => dialog.close("apply") }, wanted.verb);
  const cancel = h("button", { onclick: () => dialog.close() }, "Cancel");
  const present = (/** @type {Preview} */ found) => {
    fill(effects, describe(found));
    apply.className = wanted.isDestructive || found.cuts.length || found.locks_you_out ? "primary danger" : "primary";
    apply.disabled = false;
  };
  present(preview);
  const dialog = openDialog(wanted.title, [wanted.about, effects], [cancel, apply]);
  cancel.focus();

  dialog.addEventListener("change", async () => {
    const asked = (call = wanted.call());
    apply.disabled = true;
    try {
      const found = await dryRun(asked);
      if (asked === call) present(found);
    } catch (error) {
      if (asked === call) fill(effects, failure(error));
    }
  });
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue ? call : null)));
}

/** @param {Preview} preview */
function describe({ cuts, suspensions = [], locks_you_out: lockout, diagnostics = [], warnings = [], unreached }) {
  const wayBack =
    lockout === "revoked"
      ? "It ends your own sign-in."
      : `${because(lockout ?? "")}, so you could not undo it. The admin token is the way back in.`;
  return [
    lockout && notice("bad", h("p", "", h("strong", "", "This locks you out. "), wayBack)),
    missingNodes(unreached),
    diagnostics.map(({ line, message }) =>
      notice("warn", h("p", "", line ? `Line ${line}: ${message}` : sentence(message))),
    ),
    warnings.map((warning) => notice("warn", h("p", "", `Warning: ${warning}`))),
    cuts.length + suspensions.length === 0 &&
      notice(
        "good",
        h("p", "", "No open stream would be cut or suspended."),
        h("p", "", "MQTT publishes, and filters that span several resources, are not previewed."),
      ),
    affected(`${count(cuts.length, "open stream")} would be cut`, cuts),
    affected(`${count(suspensions.length, "MQTT subscription")} would be suspended`, suspensions),
  ];
}

/**
 * @param {string} title
 * @param {Cut[]} cuts
 */
function affected(title, cuts) {
  const rows = cuts.slice(0, CUTS_SHOWN).map(({ issuer, subject, route, filter, reason, request_id: id }) => ({
    cells: [
      [h("strong", "", `${issuer}/${subject}`), h("div", "faint mono", id)],
      [route, filter && h("div", "mono", filter)],
      because(reason),
    ],
  }));
  const rest = cuts.length > CUTS_SHOWN && h("p", "faint", `The first ${CUTS_SHOWN} are listed.`);
  return (
    cuts.length > 0 &&
    h("section", "", h("h3", "", title), h("div", "card", table(["Who", "Route", "Why"], rows)), rest)
  );
}
