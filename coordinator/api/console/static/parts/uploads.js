// The queue of uploads, which goes on while the user moves between views.

import { exists, upload } from "../api/s3.js";
import { h, redraw } from "../ui/dom.js";
import { count, number, size, sum, visible } from "../ui/format.js";
import { badge, button, iconButton, progress } from "../ui/widgets.js";

// Browsers open six connections to a host, and the status needs one of them.
const FILES_AT_ONCE = 2;
const MAX_SHOWN = 20;
const ORDER = ["failed", "taken", "sending", "waiting", "cancelled", "done"];

let uploads = [];

const inState = (...states) => uploads.filter((entry) => states.includes(entry.state));
const unfinished = () => inState("waiting", "sending");

addEventListener("beforeunload", (event) => unfinished().length && event.preventDefault());

/** `files` are [path, File] pairs. `onStored` is called after each. */
export function enqueue(bucket, prefix, files, onStored) {
  if (!unfinished().length) uploads = inState("failed", "taken");
  for (const [path, file] of files)
    uploads.push({
      bucket,
      key: prefix + path,
      path,
      file,
      onStored,
      state: "waiting",
      sentBytes: 0,
    });
  advance();
}

function advance() {
  inState("waiting")
    .slice(0, FILES_AT_ONCE - inState("sending").length)
    .forEach(send);
  redraw();
}

async function send(entry) {
  Object.assign(entry, { state: "sending", sentBytes: 0, stopper: new AbortController() });
  const onProgress = (sentBytes) => {
    entry.sentBytes = sentBytes;
    redraw();
  };
  try {
    // Buckets keep no versions, so a stray drop must not replace an object unasked.
    if (!entry.mayReplace && (await exists(entry.bucket, entry.key))) {
      entry.state = "taken";
    } else {
      await upload(entry.bucket, entry.key, entry.file, onProgress, entry.stopper.signal);
      Object.assign(entry, { state: "done", sentBytes: entry.file.size });
      entry.onStored();
    }
  } catch (error) {
    Object.assign(entry, { state: entry.stopper.signal.aborted ? "cancelled" : "failed", error });
  }
  advance();
}

function cancel(entry) {
  if (entry.state === "sending") entry.stopper.abort();
  else entry.state = "cancelled";
  redraw();
}

export function cancelUploads() {
  unfinished().forEach(cancel);
  uploads = [];
  redraw();
}

function retry(entry) {
  entry.state = "waiting";
  advance();
}

function replace(entries) {
  for (const entry of entries) Object.assign(entry, { state: "waiting", mayReplace: true });
  advance();
}

/** The files of a drop as [path, File] pairs, with those in its folders. */
export async function droppedFiles(transfer) {
  const found = [];
  async function walk(entry) {
    if (entry.isFile)
      return found.push([
        entry.fullPath.slice(1),
        await new Promise((...ends) => entry.file(...ends)),
      ]);
    const reader = entry.createReader();
    for (let batch; (batch = await new Promise((...ends) => reader.readEntries(...ends))).length;) {
      for (const child of batch) await walk(child);
    }
  }
  // The items are gone once the drop's handler returns, so all are taken before the first await.
  const items = [...transfer.items]
    .filter((item) => item.kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  for (const [entry, file] of items) {
    if (entry?.isDirectory) await walk(entry);
    else found.push([file.name, file]);
  }
  return found;
}

function row(entry) {
  const { state, file } = entry;
  const name = visible(entry.path);
  const endings = {
    done: badge("good", "Stored"),
    cancelled: badge("info", "Cancelled"),
    taken: [
      badge("warn", "Exists"),
      button("Replace", () => replace([entry]), {
        class: "small",
        "aria-label": `Replace ${name}`,
      }),
    ],
    failed: [badge("bad", "Failed"), iconButton("repair", `Retry ${name}`, () => retry(entry))],
  };
  const going = [
    h("span.muted", state === "waiting" ? "Waiting" : size(entry.sentBytes)),
    iconButton("cross", `Cancel ${name}`, () => cancel(entry)),
  ];
  return h(
    "li",
    h(".line", h("span.clip", name), endings[state] ?? going),
    state === "sending" && progress(name, entry.sentBytes, file.size),
    state === "failed" && h("p.muted", entry.error.message),
  );
}

export function uploadsView() {
  if (!uploads.length) return null;
  const [left, stored, failed] = [unfinished(), inState("done"), inState("failed")].map(
    (entries) => entries.length,
  );
  const taken = inState("taken");
  const wanted = inState("waiting", "sending", "done");
  const title = left
    ? `Uploading: ${number(stored)} of ${count(left + stored, "file")}`
    : `${count(stored, "file")} stored${failed ? `, ${number(failed)} failed` : ""}${taken.length ? `, ${number(taken.length)} held back` : ""}`;
  return h(
    "section.card.uploads",
    { "aria-label": "Uploads" },
    h(
      ".line",
      h("h2.grow", { role: "status" }, title),
      button(left ? "Cancel all" : "Close", cancelUploads, { class: "small" }),
    ),
    left > 0 &&
      uploads.length > 1 &&
      progress(
        "All uploads",
        sum(wanted, (entry) => entry.sentBytes),
        sum(wanted, (entry) => entry.file.size),
      ),
    taken.length > 1 &&
      h(
        "div",
        button(`Replace all ${number(taken.length)}`, () => replace(taken), { class: "small" }),
      ),
    h(
      "ul",
      ORDER.flatMap((state) => inState(state))
        .slice(0, MAX_SHOWN)
        .map(row),
    ),
  );
}
