// What the admin API answers, as far as the console reads it, and what the router hands to a view.

export type Area = "sessions" | "decisions" | "entities" | "environment" | "users" | "clients" | "policies";
export type Action = "inspect" | "administer";
export type Members = Record<string, unknown>;

export interface View {
  me: Me;
  /** The route's segments after the first, decoded. */
  names: string[];
  options: URLSearchParams;
  /** Aborted when the view is left. */
  signal: AbortSignal;
  /** While `isUnsaved` holds, leaving asks first. */
  guard(isUnsaved: () => boolean): void;
  /** Draws the view afresh. */
  reload(): void;
  /** Drops the guard and shows `hash`, or this view afresh. */
  finish(hash?: string): void;
}

export interface Me {
  name: string;
  signed_in: boolean;
  title: string | null;
  version: string;
  builtin_issuer: string | null;
  rights: Record<Area, Record<Action, string>>;
}

export interface Problem {
  detail: string;
  reason?: string;
  request_id?: string;
  ways_in?: { sign_in: boolean; token: boolean };
  diagnostics?: Diagnostic[];
}

export interface Diagnostic { severity: "error" | "warning"; file: string; line: number | null; message: string }
export interface Cut { issuer: string; subject: string; reason: string; route: string; request_id: string; filter?: string }
export interface Preview { cuts: Cut[]; suspensions?: Cut[]; locks_you_out?: string; diagnostics?: Diagnostic[]; warnings?: string[]; unreached?: string[] }

export interface Sum { value: number; terms: { name: string; value: number; counted: boolean; error?: string }[] }

export interface Explanation {
  outcome: string;
  reason: string;
  until: string | null;
  policies: { id: string; effect: string; place: string; matched: boolean; error?: string }[];
  facts: Members;
  score: Sum | null;
  threshold: Sum | null;
}

export interface Trial extends Explanation {
  subject: string | null;
  route: string | null;
  action: string | null;
  resource: string | null;
  detail: string | null;
  shadow: string | null;
}

export interface Subscription { filter: string; qos: number; state: string; reason: string | null; withheld: string[] }

export interface Stream {
  request_id: string;
  state: "active" | "suspended" | "ended";
  protocol: string;
  route: string;
  action: string | null;
  resource: string | null;
  path: string | null;
  ip: string;
  node?: string;
  opened: string;
  expires: string;
  score: number | null;
  threshold: number | null;
  policies: string[];
  facts: Members;
  client_id?: string;
  subscriptions?: Subscription[];
  ended?: string;
  reason?: string;
  ended_by?: Explanation | null;
}

export interface Session {
  id: string;
  issuer: string;
  subject: string;
  last_seen: string;
  stream_count: number;
  streams: Stream[];
  ended: Stream[];
}

export interface AuditLine {
  time: string;
  event: string;
  request_id: string;
  outcome?: string;
  reason?: string;
  route?: string;
  issuer?: string;
  subject?: string;
  session?: string;
  client_id?: string;
  action?: string;
  resource?: string;
  topic?: string;
  ip?: string;
  method?: string;
  path?: string;
  policies?: string[];
  score?: number | null;
  threshold?: number | null;
  detail?: string;
  by?: string;
  call?: string;
  explanation?: Explanation | null;
}

export interface Lookup { events: AuditLine[]; stream: Stream | null; standing: Explanation | null }
export interface Second { unix: number; allow: number; deny: number; step_up: number; cut: number }
export interface Activity { streams: number; seconds: Second[] }

export interface Revocation { id: string; issuer: string; subject?: string; session?: string; token?: string; alias?: string; block: boolean; at: string }
export interface Reference { type: string; id: string }
export interface Entity { attrs: Members; parents: Reference[]; expires?: Record<string, number> }

export interface User {
  name: string;
  claims: Members;
  has_password: boolean;
  totp: { step_up_only: boolean; recovery_codes_left: number } | null;
}

export interface Enrolment { qr: string[] | null; secret: string; recovery_codes: string[] }

export interface Client {
  name: string;
  public: boolean;
  redirect_uris: string[];
  audiences: string[];
  scopes: string[];
  claims: Members;
  secret?: string | null;
}

export interface PolicySummary { name: string; version: number; deleted: boolean; author: string; at: string }
export interface PolicyVersion extends PolicySummary { text: string | null }
export interface Policies { policies: PolicySummary[]; files: { name: string; bytes: number }[]; schema: string | null }

export interface SharingRule {
  whom: { person?: string; audience?: string };
  uses: string[];
  days: number[];
  hours: { from: number; to: number } | null;
  until: number | null;
  situations: string[];
}

export interface Sharing { resource: Reference; owner: string; rules: SharingRule[] }

declare global {
  // Browsers have these, and TypeScript's library does not yet.
  interface JSON {
    parse(text: string, reviver: (key: string, value: unknown, context: { source?: string }) => unknown): unknown;
    rawJSON(text: string): unknown;
    isRawJSON(value: unknown): boolean;
  }
}
