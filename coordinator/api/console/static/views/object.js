// An object: a preview, its shard map and what is recorded about it.

import { get, isAdmin, mayWrite } from "../api/admin.js";
import * as s3 from "../api/s3.js";
import { objectHistory, versioningOf } from "../parts/history.js";
import { objectPreview } from "../parts/preview.js";
import { shardMap } from "../parts/shard-map.js";
import { askToShare } from "../parts/share.js";
import { foldersOf, trail } from "../parts/trail.js";
import { go, link } from "../routes.js";
import { status as shared } from "../status.js";
import { h } from "../ui/dom.js";
import { count, size, time, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { button, card, facts, heading, when } from "../ui/widgets.js";
import { startAudit } from "./audits.js";

const PAGE_SEGMENTS = 8;

export const consequence = (bucket) =>
  versioningOf(shared.value.buckets, bucket) === "on"
    ? " will be deleted. Its history stays, so it can be restored."
    : " will be deleted. This cannot be undone.";

export const confirmDelete = (bucket, key, onDeleted) =>
  ask({
    title: "Delete this object?",
    body: h("p", h("b", visible(`${bucket}/${key}`)), consequence(bucket)),
    verb: "Delete",
    isDangerous: true,
    async act() {
      await s3.remove(bucket, key);
      tell("good", `Deleted ${visible(key)}.`);
      await onDeleted();
    },
  });

export function objectView({ bucket, key }) {
  let first = 0;
  const object = new Remote(() =>
    get("object", { bucket, key, first_segment: first, max_segments: PAGE_SEGMENTS }),
  );
  const history = objectHistory(bucket, key, () => object.load());
  const preview = objectPreview();
  const folders = [[visible(bucket), ""], ...foldersOf(key)];
  const title = visible(key.split("/").at(-1) || key);

  function pager({ segment_count: total }) {
    if (total <= PAGE_SEGMENTS && !first) return null;
    const step = (by) => () => {
      first = Math.max(0, first + by);
      object.load();
    };
    return h(
      ".actions",
      button("Previous", step(-PAGE_SEGMENTS), { class: "small", disabled: !first }),
      button("Next", step(PAGE_SEGMENTS), {
        class: "small",
        disabled: first + PAGE_SEGMENTS >= total,
      }),
    );
  }

  const pairs = (values, label) =>
    Object.entries(values).map(([name, value]) => [label + visible(name), visible(value)]);
  const details = (found) =>
    facts([
      ["Key", visible(found.key)],
      ["Size", count(found.size_bytes, "byte")],
      ["ETag", h("code", found.etag)],
      ...pairs(found.headers, ""),
      ...pairs(found.tags, "Tag "),
    ]);

  const actions = () => [
    isAdmin() && h("a.button", { href: link("lab", { bucket, key }) }, icon("lab"), "Open in lab"),
    isAdmin() && button("Audit", () => startAudit({ bucket, prefix: key }), { symbol: "shield" }),
    mayWrite() &&
      button(
        "Delete",
        () => confirmDelete(bucket, key, () => go("files", { bucket, prefix: folders.at(-1)[1] })),
        { symbol: "trash" },
      ),
    button("Share", () => askToShare(bucket, key), { symbol: "link" }),
    button("Download", () => attempt(() => s3.download(bucket, key)), {
      class: "primary",
      symbol: "download",
    }),
  ];

  return {
    title,
    refresh: () => Promise.all([object.refresh(), history.refresh()]),
    render({ faults, buckets }) {
      const versioning = versioningOf(buckets, bucket);
      const isDeleted = object.error?.status === 404 && history.isDeleted();
      const found = object.error?.status ? undefined : object.value;
      return [
        h(
          "div",
          trail(bucket, folders),
          heading(
            title,
            found
              ? `${size(found.size_bytes)} · modified ${time(found.modified_ns)}`
              : isDeleted && "This object has been deleted.",
            found && actions(),
          ),
        ),
        found && preview(found),
        !isDeleted &&
          card(
            "Shard map",
            found && pager(found),
            when(object, (value) => shardMap(value, faults, { first })),
          ),
        versioning && (found || isDeleted) && history.render(versioning),
        found && card("Details", null, details(found)),
      ];
    },
  };
}
