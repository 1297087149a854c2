// Between an attribute's JSON and what a person types. What cannot be read throws a sentence.

import { isRecord, parse } from "./json.js";
import { SECONDS_IN } from "./words.js";

/** @import {Reference} from "../types.js" */

/** @typedef {{label: string, example: string, read: (text: string) => unknown}} Kind */

/** @type {Record<string, Kind>} Claims cannot hold Cedar's own types. */
export const CLAIM_KINDS = {
  text: { label: "Text", example: "", read: (text) => text },
  whole: { label: "Whole number", example: "3", read: wholeNumber },
  decimal: { label: "Decimal", example: "21.5", read: (text) => Number(decimal(text)) },
  truth: { label: "True or false", example: "", read: (text) => text === "true" },
  json: { label: "Set or record", example: '["a", "b"] or {"a": 1}', read: json },
};

/** @type {Record<string, Kind>} */
export const ATTRIBUTE_KINDS = {
  ...CLAIM_KINDS,
  // As a JSON number, 21.0 would be stored as a whole number.
  decimal: { ...CLAIM_KINDS.decimal, read: (text) => extension("decimal", decimal(text)) },
  entity: { label: "Entity", example: "Subject::city/bob", read: (text) => ({ __entity: readEntity(text) }) },
  ip: { label: "IP address", example: "10.0.0.0/8", read: (text) => extension("ip", text) },
  datetime: { label: "Date and time", example: "2030-06-01T18:00:00Z", read: (text) => extension("datetime", text) },
  duration: { label: "Duration", example: "1h30m", read: (text) => extension("duration", text) },
};

/**
 * @param {unknown} value
 * @returns {{kind: string, text: string}}
 */
export function written(value) {
  const text = JSON.stringify(value);
  // A one-line field would drop the line breaks.
  if (typeof value === "string" && !/[\r\n]/.test(value)) return { kind: "text", text: value };
  if (typeof value === "boolean") return { kind: "truth", text };
  if (/^-?\d+(\.0)?$/.test(text)) return { kind: "whole", text: text.replace(".0", "") };
  if (/^-?\d+\.\d+$/.test(text)) return { kind: "decimal", text };
  const { __entity: entity, __extn: call } = isRecord(value) ? value : {};
  if (isRecord(entity))
    return { kind: "entity", text: entityName({ type: String(entity.type), id: String(entity.id) }) };
  if (isRecord(call)) return { kind: call.fn === "ipaddr" ? "ip" : String(call.fn), text: String(call.arg) };
  return { kind: "json", text };
}

/** @param {unknown} value Text keeps its quotes, which tell "5" from 5. */
export function shown(value) {
  return typeof value === "string" ? JSON.stringify(value) : written(value).text;
}

/** @param {Reference} entity Quoted only where `readEntity` needs it. */
export function entityName({ type, id }) {
  const isPlain = !type.includes("::") && id === id.trim() && !/["\r\n]|::/.test(id);
  return `${type}::${isPlain ? id : JSON.stringify(id)}`;
}

/**
 * @param {string} text `Type::id` or `Type::"id"`
 * @returns {Reference}
 */
export function readEntity(text) {
  const quoted = /^(\w+(?:::\w+)*)::(".+")$/s.exec(text.trim());
  if (quoted) return { type: quoted[1], id: String(json(quoted[2])) };
  const plain = /^(\w+)::(.+)$/s.exec(text.trim());
  if (!plain) throw new Error(`“${text}” is not an entity: write it like Device::lamp.`);
  if (/^[A-Za-z_]\w*::/.test(plain[2]))
    throw new Error(`“${text}” has two readings: put the id in quotes, like City::Door::"vault".`);
  return { type: plain[1], id: plain[2] };
}

/** @param {string} text */
export function readSeconds(text) {
  const [, amount, unit] = /^([1-9]\d{0,5}) ?([smhd])$/.exec(text.trim()) ?? [];
  if (!amount) throw new Error(`“${text}” is not a lifetime: write it like 90s, 30m, 12h or 7d.`);
  return Number(amount) * SECONDS_IN[/** @type {keyof SECONDS_IN} */ (unit)];
}

/** @param {string} text */
export function lines(text) {
  return text
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);
}

/** @param {string} text */
export function json(text) {
  try {
    return parse(text);
  } catch (error) {
    throw new Error(`This is not JSON: ${error instanceof Error ? error.message : error}.`, { cause: error });
  }
}

/** @param {string} text */
function wholeNumber(text) {
  const number = /^-?\d+$/.test(text.trim()) ? BigInt(text) : null;
  if (number === null || BigInt.asIntN(64, number) !== number)
    throw new Error(`“${text}” is not a whole number of 64 bits.`);
  return JSON.rawJSON(String(number));
}

/** @param {string} text */
function decimal(text) {
  if (!/^-?\d{1,15}(\.\d{1,4})?$/.test(text.trim()))
    throw new Error(`“${text}” is not a decimal with up to four places.`);
  return text.includes(".") ? text : `${text.trim()}.0`;
}

/**
 * @param {string} fn
 * @param {string} text
 */
function extension(fn, text) {
  return { __extn: { fn, arg: text.trim() } };
}
