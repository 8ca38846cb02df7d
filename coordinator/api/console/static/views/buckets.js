// The list of buckets.

import { isAdmin, key, mayWrite, post } from "../api/admin.js";
import { lowerThreshold } from "../parts/profiles.js";
import { go, link } from "../routes.js";
import { status as shared } from "../status.js";
import { h } from "../ui/dom.js";
import { number, size } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { ask } from "../ui/prompts.js";
import { badge, button, empty, entry, field, heading, table } from "../ui/widgets.js";

const create = (usualProfile) =>
  ask({
    title: "New bucket",
    body: [
      field(
        "Name",
        entry("bucket", { required: true, placeholder: key.buckets?.[0] ?? "photos" }),
      ),
      isAdmin() &&
        field("Profile: data + parity shards", entry("profile", { placeholder: usualProfile })),
    ],
    verb: "Create",
    consequence: ({ profile }) => profile && lowerThreshold(profile),
    async act({ bucket, profile }) {
      await post("bucket/create", { bucket, profile: profile || null });
      await shared.load();
      go("files", { bucket });
    },
  });

export function bucketTable(buckets, action) {
  if (!buckets.length) {
    const text = mayWrite()
      ? "A bucket holds files, and sets how many failures they survive."
      : "None of the buckets that this key may read exists yet.";
    return empty("bucket", "No buckets yet", text, action);
  }
  return table(
    [
      ["Bucket", "name"],
      ["Profile", "wide"],
      ["Objects", "numeric"],
      ["Size", "numeric"],
    ],
    buckets.map((bucket) => [
      bucket.name,
      h(
        ".line.wrap",
        h("a.entry", { href: link("files", { bucket: bucket.name }) }, icon("bucket"), bucket.name),
        bucket.versioning === "on" && badge("info", bucket.lock ? "Locks" : "Versions"),
        bucket.public && badge("warn", "Public"),
      ),
      bucket.profile,
      number(bucket.objects),
      size(bucket.size_bytes),
    ]),
  );
}

export const bucketsView = () => ({
  title: "Files",
  render({ buckets, profile }) {
    const action =
      mayWrite() &&
      button("New bucket", () => create(profile), { class: "primary", symbol: "plus" });
    return [
      heading("Files", "Choose a bucket.", buckets.length > 0 && action),
      h(".card.flush", bucketTable(buckets, action)),
    ];
  },
});
