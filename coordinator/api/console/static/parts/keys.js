// Access keys: creating, listing and revoking them.

import { get, key as own, post } from "../api/admin.js";
import { h } from "../ui/dom.js";
import { capitalized, time, visible, words } from "../ui/format.js";
import { ask, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, choice, copyable, entry, field, notice, when } from "../ui/widgets.js";

const ROLES = ["read-only", "read-write", "admin"].map((role) => [role, capitalized(role)]);

const nameOf = (key) => visible(key.name) || key.access_key;

const showSecret = (made) =>
  ask({
    title: "The key is ready",
    body: [
      notice("warn", "Copy the secret key now. It is never shown again."),
      copyable("Access key", made.access_key),
      copyable("Secret key", made.secret_key),
    ],
  });

export function accessKeys() {
  const keys = new Remote(() => get("keys"));

  const create = () =>
    ask({
      title: "New access key",
      body: [
        field("Name", entry("name", { maxlength: 128, placeholder: "laptop" })),
        field("Role", choice("role", ROLES, "read-write")),
        field("Only these buckets", entry("buckets", { placeholder: "All buckets" })),
        h("p.muted", "Read-write also uploads and deletes, and admin also changes settings."),
      ],
      verb: "Create",
      async act({ name, role, buckets }) {
        const limit = buckets.trim() ? words(buckets) : null;
        const made = await post("key/create", { name, role, buckets: limit });
        keys.load();
        return () => showSecret(made);
      },
    });

  const revoke = (key) =>
    ask({
      title: "Revoke this key?",
      body: [
        h(
          "p",
          h("b", nameOf(key)),
          " stops working at once, with its share links and sign-ins. This cannot be undone.",
        ),
        key.access_key === own.signed_in_with &&
          notice("warn", "You signed in with this key, so you will be signed out."),
      ],
      verb: "Revoke",
      isDangerous: true,
      async act() {
        await post("key/revoke", { access_key: key.access_key });
        tell("good", `Revoked ${nameOf(key)}.`);
        await keys.load();
      },
    });

  const row = (key) =>
    h(
      "li",
      { key: key.access_key },
      h(
        ".grow",
        h(
          ".line.wrap",
          h("b", visible(key.name) || "(no name)"),
          h("code.muted", key.access_key),
          key.access_key === own.signed_in_with && badge("info", "Yours"),
        ),
        h(
          "p.muted",
          `${capitalized(key.role)} · ${key.buckets?.join(", ") ?? "all buckets"} · `,
          key.created_ns ? `created ${time(key.created_ns)}` : "in the coordinator's settings",
        ),
      ),
      key.created_ns &&
        button("Revoke", () => revoke(key), {
          class: "small",
          "aria-label": `Revoke ${nameOf(key)}`,
        }),
    );

  return {
    refresh: () => keys.refresh(),
    render: () =>
      card(
        "Access keys",
        button("New key", create, { class: "small", symbol: "plus" }),
        when(keys, (listed) => h("ul.rows", listed.map(row))),
      ),
  };
}
