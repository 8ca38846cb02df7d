// An object's versions, and going back: to one of them, or with a whole folder to some moment.

import { get, mayWrite, post } from "../api/admin.js";
import * as s3 from "../api/s3.js";
import { h } from "../ui/dom.js";
import { count, exactTime, number, size, visible } from "../ui/format.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, field, iconButton, table, when } from "../ui/widgets.js";

const PAGE_VERSIONS = 20;
const WATCH_SECONDS = 0.5;

export const versioningOf = (buckets, bucket) =>
  buckets.find(({ name }) => name === bucket)?.versioning;

/** It adds a version, so it needs no confirmation. */
async function restoreVersion(bucket, key, version) {
  await s3.copyVersion(bucket, key, version);
  tell("good", `Restored ${visible(key)}.`);
}

/** Brings back the newest version that is no delete marker. */
export async function undelete(bucket, key) {
  let marker;
  do {
    const page = await s3.history(bucket, key, { marker, limit: 100 });
    const found = page.versions.find(({ isMarker }) => !isMarker);
    if (found) return restoreVersion(bucket, key, found.version);
    marker = page.next;
  } while (marker);
  throw new Error(`No version of ${visible(key)} is left to restore.`);
}

export function objectHistory(bucket, key, onRestored) {
  let markers = [];
  const page = new Remote(() =>
    s3.history(bucket, key, { marker: markers.at(-1), limit: PAGE_VERSIONS }),
  );

  function turn(to) {
    markers = to;
    return page.load();
  }

  function row({ version, isLatest, isMarker, sizeBytes, modifiedNs }, mayRestore) {
    const written = exactTime(modifiedNs);
    const restore = async () => {
      await restoreVersion(bucket, key, version);
      await Promise.all([turn([]), onRestored()]);
    };
    return [
      version,
      h(
        "span.entry.plain",
        written,
        isMarker ? badge("warn", "Deleted") : isLatest && badge("good", "Current"),
      ),
      h("code", version),
      isMarker ? "" : size(sizeBytes),
      !isMarker && [
        iconButton("download", `Download the version of ${written}`, () =>
          attempt(() => s3.download(bucket, key, version)),
        ),
        mayRestore &&
          !isLatest &&
          iconButton("restore", `Restore the version of ${written}`, () => attempt(restore)),
      ],
    ];
  }

  function pager() {
    const next = page.value?.next;
    if (!next && !markers.length) return null;
    const onward = () => next !== markers.at(-1) && turn([...markers, next]);
    return h(
      ".actions",
      button("Newer", () => turn(markers.slice(0, -1)), {
        class: "small",
        disabled: !markers.length,
      }),
      button("Older", onward, { class: "small", disabled: !next }),
    );
  }

  const columns = [
    ["Written", "name"],
    ["Version", "wide"],
    ["Size", "numeric"],
    [h("span.unseen", "Actions"), "controls"],
  ];
  return {
    refresh: () => page.refresh(),
    isDeleted: () => markers.length > 0 || page.value?.versions[0]?.isMarker,
    render: (versioning) =>
      card(
        "History",
        pager(),
        when(page, ({ versions }) =>
          table(
            columns,
            versions.map((version) => row(version, mayWrite() && versioning === "on")),
          ),
        ),
      ),
  };
}

/** The browser reads a time without a zone as local, and passes over a change of the clocks. */
function momentOf(text) {
  const ms = new Date(text).getTime();
  const local = (at) => at - new Date(at).getTimezoneOffset() * 60e3;
  const meant = Date.parse(`${text}Z`);
  if (local(ms) !== meant || [30, 60].some((minutes) => local(ms + minutes * 60e3) === meant))
    throw new Error("The clocks were changed then, so that is not one moment. Choose another.");
  return ms;
}

export const askToRestoreFolder = (bucket, prefix, onRestored) =>
  ask({
    title: "Go back to a moment",
    body: [
      h(
        "p",
        h("b", visible(`${bucket}/${prefix}`)),
        " will look as it did then. Deleted files return, changed ones go back, and newer ones are",
        " deleted. Every version stays, so this can be undone.",
      ),
      field(
        "Moment, in your time zone",
        h("input", { name: "at", type: "datetime-local", step: 1, required: true }),
      ),
    ],
    verb: "Restore",
    async act({ at }, { say }) {
      const values = { bucket, path: prefix, at_ns: momentOf(at) * 1e6 };
      let job = await post("restore", values);
      while (job.state === "running") {
        say(`${number(job.report.done_keys)} of ${count(job.report.total_keys, "key")}…`);
        job = await get("restore", { id: job.id, wait_seconds: WATCH_SECONDS });
      }
      await onRestored();
      if (job.error) throw new Error(job.error);
      const { returned, reverted, deleted } = job.report;
      tell(
        "good",
        `Restored to ${exactTime(values.at_ns)}: brought back ${count(returned, "file")}, ` +
          `reverted ${number(reverted)} and deleted ${number(deleted)}.`,
      );
    },
  });
