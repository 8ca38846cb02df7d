// Listing, uploading, downloading, restoring and deleting objects.

import { key as signer } from "./admin.js";
import { encode, presign } from "./signing.js";
import { RequestError, send, unreachable } from "./transport.js";

const PART_BYTES = 8 << 20;
const MAX_PARTS = 10_000;
const PARTS_AT_ONCE = 2;
const DELETES_AT_ONCE = 4;
const ATTEMPTS = 4;
const LINK_SECONDS = 60;
const BYTES = "application/octet-stream";

/** Browsers resolve `.` and `..` in a path, which would name another object, or the bucket. */
function pathOf(bucket, key) {
  if (key === "" || key === "." || key === "..") {
    throw new Error(`A browser cannot address an object named “${key}”. Use the raidpoly command.`);
  }
  const names = key.split("/");
  const slash = names.some((name) => name === "." || name === "..") ? "%2F" : "/";
  return `/${encode(bucket)}/${names.map(encode).join(slash)}`;
}

// Trusted Types forbid DOMParser. The coordinator's documents are flat, and keys come URL-encoded.
const ENTITIES = { lt: "<", gt: ">", amp: "&", quot: '"', apos: "'" };
const elements = (xml, tag) =>
  Array.from(xml.matchAll(new RegExp(`<${tag}>(.*?)</${tag}>`, "gs")), (m) => m[1]);
const field = (xml, tag) =>
  elements(xml, tag)[0]?.replace(
    /&(#?\w+);/g,
    (_, name) => ENTITIES[name] ?? String.fromCodePoint(`0${name.slice(1)}`),
  );
const decoded = (xml, tag) => decodeURIComponent(field(xml, tag).replaceAll("+", " "));

const refusal = (status, text) =>
  new RequestError(field(text, "Message") ?? `The request failed with HTTP ${status}.`, status);

async function call(method, path, options = {}) {
  for (let attempt = 1; ; attempt++) {
    try {
      if (!signer) throw new Error("You have signed out.");
      const answer = await send(signer, method, path, options);
      // Completing an upload can fail after its status has been sent.
      if (answer.status >= 300 || /<Error[ >]/.test(answer.responseText))
        throw refusal(answer.status, answer.responseText);
      return answer;
    } catch (error) {
      if (method !== "PUT" || attempt === ATTEMPTS || ![0, 503].includes(error.status)) throw error;
      await new Promise((resolve) => setTimeout(resolve, 250 * 2 ** attempt));
    }
  }
}

/** Runs `work` on each item, a few at once. After a failure it starts no more, and throws it. */
async function inParallel(items, width, work) {
  const queue = items.values();
  let failure;
  async function worker() {
    for (const item of queue) {
      await work(item).catch((error) => (failure ??= error));
      if (failure) return;
    }
  }
  await Promise.all(Array.from({ length: width }, worker));
  if (failure) throw failure;
}

export async function list(bucket, { prefix = "", delimiter, token, limit }) {
  const query = {
    "list-type": 2,
    "encoding-type": "url",
    "max-keys": limit,
    "continuation-token": token,
    prefix,
    delimiter,
  };
  const xml = (await call("GET", `/${encode(bucket)}`, { query })).responseText;
  return {
    folders: elements(xml, "CommonPrefixes").map((entry) => decoded(entry, "Prefix")),
    objects: elements(xml, "Contents").map((entry) => ({
      key: decoded(entry, "Key"),
      sizeBytes: Number(field(entry, "Size")),
      modifiedNs: Date.parse(field(entry, "LastModified")) * 1e6,
    })),
    next: field(xml, "NextContinuationToken"),
  };
}

/** `marker` is the `next` of the page before: a key and a version's id, as one string. */
async function listVersions(bucket, { prefix, delimiter, marker, limit }) {
  const [key, version] = marker ? JSON.parse(marker) : [];
  const query = {
    versions: "",
    "encoding-type": "url",
    "max-keys": limit,
    "key-marker": key,
    "version-id-marker": version,
    prefix,
    delimiter,
  };
  const xml = (await call("GET", `/${encode(bucket)}`, { query })).responseText;
  const versions = Array.from(xml.matchAll(/<(Version|DeleteMarker)>(.*?)<\/\1>/gs), (match) => ({
    key: decoded(match[2], "Key"),
    version: field(match[2], "VersionId"),
    isLatest: field(match[2], "IsLatest") === "true",
    isMarker: match[1] === "DeleteMarker",
    sizeBytes: Number(field(match[2], "Size")),
    modifiedNs: Date.parse(field(match[2], "LastModified")) * 1e6,
  }));
  return {
    folders: elements(xml, "CommonPrefixes").map((entry) => decoded(entry, "Prefix")),
    versions,
    nextKey: field(xml, "IsTruncated") === "true" ? decoded(xml, "NextKeyMarker") : undefined,
    nextVersion: field(xml, "NextVersionIdMarker"),
  };
}

/** One key's versions and delete markers, the newest first. */
export async function history(bucket, key, { marker, limit }) {
  const page = await listVersions(bucket, { prefix: key, marker, limit });
  return {
    versions: page.versions.filter((version) => version.key === key),
    next: page.nextKey === key ? JSON.stringify([key, page.nextVersion]) : undefined,
  };
}

/** Like `list`, with what has been deleted. Each request skips the rest of the last key's past. */
export async function listWithDeleted(bucket, { prefix, delimiter, token, limit }) {
  const found = { folders: [], objects: [], next: token };
  do {
    const left = limit - found.folders.length - found.objects.length;
    const options = { prefix, delimiter, marker: found.next, limit: Math.max(left, limit / 2) };
    const page = await listVersions(bucket, options);
    found.folders.push(...page.folders);
    found.objects.push(...page.versions.filter(({ isLatest }) => isLatest));
    found.next = page.nextKey && JSON.stringify([page.nextKey]);
  } while (found.next && found.folders.length + found.objects.length < limit / 2);
  return found;
}

/** Makes an old version the current one, as a new version that shares its data. */
export async function copyVersion(bucket, key, version) {
  const source = `${encode(bucket)}/${encode(key)}?versionId=${version}`;
  await call("PUT", pathOf(bucket, key), { headers: { "x-amz-copy-source": source } });
}

export async function exists(bucket, key) {
  try {
    await call("HEAD", pathOf(bucket, key));
    return true;
  } catch (error) {
    // The answer to a HEAD gives no reason. The upload will meet any other refusal, and show it.
    if (error.status >= 400 && error.status < 500) return false;
    throw error;
  }
}

export const remove = async (bucket, key) => call("DELETE", pathOf(bucket, key));

export async function removeFolder(bucket, prefix, onRemoved, signal) {
  let token;
  do {
    const page = await list(bucket, { prefix, token, limit: 1000 });
    await inParallel(page.objects, DELETES_AT_ONCE, async ({ key }) => {
      signal.throwIfAborted();
      await remove(bucket, key);
      onRemoved();
    });
    token = page.next;
  } while (token);
}

/** Holds no more than PARTS_AT_ONCE parts of the file in memory. */
export async function upload(bucket, key, file, onProgress, signal) {
  const path = pathOf(bucket, key);
  const type = file.type || BYTES;
  if (file.size <= PART_BYTES) {
    await call("PUT", path, { body: file, type, onProgress, signal });
    return;
  }
  const partBytes = Math.max(PART_BYTES, Math.ceil(file.size / MAX_PARTS));
  const parts = Array.from({ length: Math.ceil(file.size / partBytes) }, (_, i) => ({
    number: i + 1,
    sent: 0,
  }));
  const uploadId = field(
    (await call("POST", path, { query: { uploads: "" }, type })).responseText,
    "UploadId",
  );
  let sentBytes = 0;
  try {
    await inParallel(parts, PARTS_AT_ONCE, async (part) => {
      const answer = await call("PUT", path, {
        query: { uploadId, partNumber: part.number },
        body: file.slice((part.number - 1) * partBytes, part.number * partBytes),
        signal,
        onProgress(sent) {
          sentBytes += sent - part.sent;
          part.sent = sent;
          onProgress(sentBytes);
        },
      });
      part.etag = answer.getResponseHeader("ETag");
    });
    signal.throwIfAborted();
    const entries = parts.map(
      (p) => `<Part><PartNumber>${p.number}</PartNumber><ETag>${p.etag}</ETag></Part>`,
    );
    const body = `<CompleteMultipartUpload>${entries.join("")}</CompleteMultipartUpload>`;
    await call("POST", path, { query: { uploadId }, body, type: "application/xml" });
  } catch (error) {
    // If this fails too, the coordinator expires the upload in time.
    await call("DELETE", path, { query: { uploadId } }).catch(() => {});
    throw error;
  }
}

/** For an object as stored, and as `type` whatever its own is. */
export const addressAs = (bucket, key, type, query) =>
  presign(
    signer,
    pathOf(bucket, key),
    {
      ...query,
      "response-content-type": type,
      "response-content-encoding": "identity",
      "response-cache-control": "no-store",
    },
    LINK_SECONDS,
  );

async function open(href, headers) {
  const answer = await fetch(href, { headers }).catch(() => Promise.reject(unreachable()));
  if (!answer.ok) throw refusal(answer.status, await answer.text());
  return answer;
}

export async function beginning(bucket, key, maxBytes) {
  const answer = await open(await addressAs(bucket, key, BYTES), {
    range: `bytes=0-${maxBytes - 1}`,
  });
  return new Uint8Array(await answer.arrayBuffer());
}

/** The browser saves the object straight to disk, as stored and never as a page. */
export async function download(bucket, key, versionId) {
  const name = key.split("/").findLast(Boolean) ?? "object";
  const query = {
    versionId,
    "response-content-disposition": `attachment; filename*=UTF-8''${encode(name)}`,
  };
  const href = await addressAs(bucket, key, BYTES, query);
  // A download that fails shows no reason, so begin one here. The coordinator reads the first
  // stripe before it answers.
  await (await open(href)).body.cancel();
  Object.assign(document.createElement("a"), { href, download: name }).click();
}
