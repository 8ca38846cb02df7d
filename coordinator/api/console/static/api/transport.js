// Sends one signed request. XMLHttpRequest, unlike fetch, reports an upload's progress.

import { sign } from "./signing.js";

const TIMEOUT_MS = 120_000;

export class RequestError extends Error {
  /** `status` is 0 when nothing answered. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const unreachable = () =>
  new RequestError(
    "The coordinator does not answer. Check that it is running, and your connection.",
    0,
  );

/** `body` is text or a Blob. Resolves to the finished XMLHttpRequest, whatever its status. */
export async function send(key, method, path, options = {}) {
  const { query = {}, body = "", type, onProgress, signal, timeoutMs = TIMEOUT_MS } = options;
  const content = body instanceof Blob ? new Uint8Array(await body.arrayBuffer()) : body;
  const { url, headers } = await sign(key, method, path, query, content, options.headers);
  signal?.throwIfAborted();
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open(method, url);
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    if (type) request.setRequestHeader("content-type", type);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded);
    else request.timeout = timeoutMs;
    request.onload = () => resolve(request);
    request.onerror = request.ontimeout = () => reject(unreachable());
    request.onabort = () => reject(signal?.reason ?? unreachable());
    request.onloadend = () => signal?.removeEventListener("abort", abort);
    signal?.addEventListener("abort", abort);
    request.send(body);
  });
}
