// AWS Signature Version 4. A signature is the only authority that a request carries.

import { hex, hmac, sha256 } from "./sha256.js";

const ALGORITHM = "AWS4-HMAC-SHA256";

export const encode = (text) =>
  encodeURIComponent(text).replace(
    /[!'()*]/g,
    (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`,
  );

function queryText(query) {
  return Object.keys(query)
    .filter((name) => query[name] !== undefined)
    .sort()
    .map((name) => `${name}=${encode(query[name])}`)
    .join("&");
}

function now() {
  const timestamp = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  return { timestamp, scope: `${timestamp.slice(0, 8)}/us-east-1/s3/aws4_request` };
}

async function signature(key, { timestamp, scope }, method, path, query, headers, payloadHash) {
  const names = Object.keys(headers).sort();
  const lines = names.map((name) => `${name}:${headers[name]}\n`).join("");
  const request = [method, path, query, lines, names.join(";"), payloadHash].join("\n");
  let secret = `AWS4${key.secret_key}`;
  for (const step of scope.split("/")) secret = await hmac(secret, step);
  return hex(
    await hmac(secret, [ALGORITHM, timestamp, scope, hex(await sha256(request))].join("\n")),
  );
}

/** The URL and the headers to send. `path` is already percent-encoded. */
export async function sign(key, method, path, query, body, extraHeaders) {
  const payloadHash = hex(await sha256(body));
  const moment = now();
  const text = queryText(query);
  const headers = {
    ...extraHeaders,
    "x-amz-content-sha256": payloadHash,
    "x-amz-date": moment.timestamp,
  };
  const signed = { host: location.host, ...headers };
  const proof = await signature(key, moment, method, path, text, signed, payloadHash);
  headers.authorization =
    `${ALGORITHM} Credential=${key.access_key}/${moment.scope}, ` +
    `SignedHeaders=${Object.keys(signed).sort().join(";")}, Signature=${proof}`;
  return { url: text ? `${path}?${text}` : path, headers };
}

export async function presign(key, path, query, lifetimeSeconds) {
  const moment = now();
  const text = queryText({
    ...query,
    "X-Amz-Algorithm": ALGORITHM,
    "X-Amz-Credential": `${key.access_key}/${moment.scope}`,
    "X-Amz-Date": moment.timestamp,
    "X-Amz-Expires": lifetimeSeconds,
    "X-Amz-SignedHeaders": "host",
  });
  const proof = await signature(
    key,
    moment,
    "GET",
    path,
    text,
    { host: location.host },
    "UNSIGNED-PAYLOAD",
  );
  return `${path}?${text}&X-Amz-Signature=${proof}`;
}
