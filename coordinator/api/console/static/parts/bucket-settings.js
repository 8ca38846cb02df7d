// Each setting of a bucket: how it stands, who may change it, and the dialog that does.
//
// A dialog's `wish(fields)` gives the arguments of the change, and `consequence(fields)` a sentence
// that must be confirmed first, if there is one.

import { hasAdminRole, isAdmin, mayWrite } from "../api/admin.js";
import { h } from "../ui/dom.js";
import { count, size, visible, words } from "../ui/format.js";
import { choice, entry, field } from "../ui/widgets.js";
import { lowerThreshold } from "./profiles.js";

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"].map((name, power) => [1024 ** power, name]);
const FOR_GOOD = "Once a bucket has locks, it keeps versions for good.";

const hint = (text) => h("p.muted", text);
const days = (value) => entry("days", { type: "number", min: 1, max: 36_500, value });

const profile = (bucket) => ({
  title: "Profile",
  state: `${bucket.profile}: each file survives the loss of ${count(Number(bucket.profile.split("+")[1]), "disk")}.`,
  isAllowed: isAdmin(),
  route: "bucket/set",
  body: [
    field("Data + parity shards", entry("profile", { required: true, value: bucket.profile })),
    hint("What the bucket holds is recoded in the background, and stays readable."),
  ],
  wish: (fields) => ({ profile: fields.profile.trim() }),
  consequence: (fields) => lowerThreshold(fields.profile),
});

const versioning = (bucket) => ({
  title: "Versioning",
  state: {
    on: "On. What is overwritten or deleted is kept.",
    suspended: "Suspended. The versions that exist stay, and no more are kept.",
    null: "Off. What is overwritten or deleted is gone.",
  }[bucket.versioning],
  isAllowed: hasAdminRole() && !bucket.lock,
  body: [
    field(
      "Keep what is overwritten or deleted",
      choice("versioning", Object.entries({ off: "Off", on: "On" }), bucket.versioning),
    ),
    hint("Turning it off keeps the versions that exist."),
  ],
  wish: (fields) => fields,
});

const oldVersions = ({ keep_versions_days: kept, lifecycle_rules: rules, versioning: state }) => ({
  title: "Old versions",
  state:
    (kept ? `Removed ${count(kept, "day")} after they were replaced.` : "No time limit is set.") +
    (rules > Boolean(kept) ? " Lifecycle rules from an S3 client apply too." : ""),
  isAllowed: hasAdminRole(),
  body: [
    field("Days to keep a replaced or deleted version", days(kept)),
    hint(`Leave it empty to keep them for ever.${state ? "" : " This turns versioning on."}`),
  ],
  wish: (fields) => ({ keep_versions_days: Number(fields.days) || "forever" }),
  consequence: (fields) =>
    state &&
    fields.days &&
    Number(fields.days) < (kept ?? Infinity) &&
    `Versions that were replaced or deleted more than ${count(Number(fields.days), "day")} ago will be removed, and cannot be brought back.`,
});

function lockState(lock) {
  if (!lock) return "Off.";
  if (!lock.mode) return "Only the versions that a client locks are locked.";
  const period = lock.years ? count(lock.years, "year") : count(lock.days, "day");
  return `Each new version is locked for ${period}, under ${lock.mode}.`;
}

const MODES = Object.entries({
  off: "Not locked",
  governance: "Governance",
  compliance: "Compliance",
});

const locks = ({ lock }) => ({
  title: "Lock",
  state: lockState(lock),
  isAllowed: hasAdminRole(),
  body: [
    field("New versions", choice("mode", MODES, lock?.mode)),
    field("Days", days(lock?.days || 365 * lock?.years || 30)),
    hint(
      "Under governance, an admin key can bypass the lock and remove a version. Under compliance, no key can. Locks that exist stay as they are.",
    ),
  ],
  wish: ({ mode, days }) => ({ lock: mode === "off" ? mode : { mode, days: Number(days) } }),
  consequence({ mode, days }) {
    if (mode !== "compliance") return mode === "governance" && !lock && FOR_GOOD;
    return `Nobody, not even an administrator, can remove a new version or free its space for ${count(Number(days), "day")}. Such a lock cannot be shortened or undone. ${FOR_GOOD}`;
  },
});

const AUDIENCES = Object.entries({ off: "Only access keys", read: "Anyone who knows its name" });

const publicAccess = (bucket) => ({
  title: "Public access",
  state: bucket.public ? "Some or all of it may be open to anyone." : "Private.",
  isAllowed: hasAdminRole(),
  body: field("Who may read an object", choice("public", AUDIENCES, bucket.public && "read")),
  wish: (fields) => fields,
  consequence: (fields) =>
    fields.public === "read" &&
    `Anyone who can reach the cluster can download any object in ${bucket.name} whose name they know or guess, without a key. That includes what is added later.`,
});

function quota({ quota_bytes: limit, quota_used_bytes: used }) {
  const [unit] = limit ? UNITS.findLast(([bytes]) => limit % bytes === 0) : UNITS[3];
  const amount = { type: "number", min: 0, step: "any", value: limit && limit / unit };
  return {
    title: "Quota",
    state: limit === null ? "None." : `${size(limit)}, of which ${size(used)} is used.`,
    isAllowed: hasAdminRole(),
    body: [
      h(
        ".fields.inline",
        field("At most", entry("amount", amount)),
        field("Unit", choice("unit", UNITS, unit)),
      ),
      hint("Old versions and unfinished uploads count too. Leave it empty for no quota."),
    ],
    wish: ({ amount, unit }) => ({ quota_bytes: amount ? Math.round(amount * unit) : "off" }),
  };
}

const cors = ({ cors_origins: origins }) => ({
  title: "CORS",
  state: origins.length
    ? `Pages of ${visible(origins.join(", "))} may call it.`
    : "No page of another site may call it.",
  isAllowed: mayWrite(),
  body: [
    field(
      "Origins",
      entry("origins", { placeholder: "https://…", value: origins.join(", ") }),
    ),
    hint(
      "Their pages may send any request, which must still be signed or public. This replaces all the bucket's CORS rules.",
    ),
  ],
  wish: (fields) => ({ cors: words(fields.origins) }),
});

export const settingsOf = (bucket) =>
  [profile, versioning, oldVersions, locks, publicAccess, quota, cors].map((of) => of(bucket));
