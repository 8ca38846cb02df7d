// The admin API, and the expiring key that this tab signs with.

import { RequestError, send } from "./transport.js";

const STORED = "raidpoly-sign-in";

/** What `console/sign-in` answered, or null. */
export let key = null;
try {
  key = JSON.parse(sessionStorage.getItem(STORED));
} catch {
  // With storage blocked, a sign-in lasts until the page is reloaded.
}

function keep(value) {
  key = value;
  try {
    sessionStorage.setItem(STORED, JSON.stringify(value));
  } catch {
    // As above.
  }
}

export const hasAdminRole = () => key.role === "admin";
export const isAdmin = () => hasAdminRole() && key.buckets === null;
export const isLimited = () => key.buckets !== null;
export const mayWrite = () => key.role !== "read-only";
export const forget = () => keep(null);

async function call(signer, method, route, options) {
  const { status, responseText } = await send(signer, method, `/_admin/${route}`, options);
  let answer;
  try {
    answer = JSON.parse(responseText);
  } catch {
    throw new RequestError(
      `The answer (HTTP ${status}) is not a coordinator's. Check any proxy between.`,
      status,
    );
  }
  if (status !== 200) throw new RequestError(answer.error, status);
  return answer;
}

export const get = (route, query, timeoutMs) => call(key, "GET", route, { query, timeoutMs });

export const post = (route, values = {}, signer = key) =>
  call(signer, "POST", route, { body: JSON.stringify(values), type: "application/json" });

/** The key given, a lasting one or a ticket, signs this one request and is not kept. */
export async function signIn(access_key, secret_key) {
  if (!/^[!-~]+$/.test(access_key))
    throw new Error("An access key is ASCII, with no spaces. Check it.");
  keep(await post("console/sign-in", {}, { access_key, secret_key }));
}

export async function signOut() {
  const ending = post("console/sign-out");
  forget();
  await ending;
}
