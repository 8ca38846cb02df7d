// A bucket's settings.

import { post } from "../api/admin.js";
import { settingsOf } from "../parts/bucket-settings.js";
import { changeTask } from "../parts/jobs.js";
import { trail } from "../parts/trail.js";
import { status } from "../status.js";
import { h } from "../ui/dom.js";
import { visible } from "../ui/format.js";
import { ask, tell } from "../ui/prompts.js";
import { button, card, empty, heading } from "../ui/widgets.js";

const edit = (bucket, { title, body, wish, consequence, route = "bucket/configure" }) =>
  ask({
    title: `${title} of ${bucket}`,
    body,
    verb: "Save",
    consequence,
    async act(fields) {
      await post(route, { bucket, ...wish(fields) });
      tell("good", "The setting is saved.");
      await status.load();
    },
  });

export function bucketSettingsView({ bucket }) {
  const row = (setting) =>
    h(
      "li",
      { key: setting.title },
      h(".grow", h("b", setting.title), h("p.muted", setting.state)),
      setting.isAllowed &&
        button("Change", () => edit(bucket, setting), {
          class: "small",
          "aria-label": `Change ${setting.title}`,
        }),
    );
  return {
    title: `Settings of ${visible(bucket)}`,
    render({ buckets, changes }) {
      const known = buckets.find(({ name }) => name === bucket);
      const recode = changes.find(({ kind, subject }) => kind === "recode" && subject === bucket);
      return [
        h("div", trail(bucket, [[visible(bucket), ""]]), heading("Bucket settings")),
        recode && card("Changes", null, changeTask(recode)),
        h(
          ".card",
          known
            ? h("ul.rows.bare", settingsOf(known).map(row))
            : empty("search", "Not found", "This key sees no bucket of that name."),
        ),
      ];
    },
  };
}
