// The places that alerts go to. The coordinator never sends back the secret part of a URL.

import { get, post } from "../api/admin.js";
import { h, redraw } from "../ui/dom.js";
import { count, visible } from "../ui/format.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, empty, entry, field, when } from "../ui/widgets.js";

const PURPOSE =
  "A message goes out when a disk fails, damage is found, space runs low, writes are refused or the scrub is overdue.";

export function alertTargets() {
  const targets = new Remote(() => get("alerts"));
  let tested = [];
  let isTesting = false;

  const add = () =>
    ask({
      title: "Add an alert",
      body: [
        field("URL", entry("url", { required: true, placeholder: "https://…" })),
        h(
          "p.muted",
          "An http or https URL gets a JSON POST. Others, such as ntfy:// or mailto://, go through Apprise. The whole URL is never shown again.",
        ),
      ],
      verb: "Add",
      async act({ url }) {
        await post("alert/add", { url: url.trim() });
        await targets.load();
      },
    });

  const remove = ({ id, url }) =>
    ask({
      title: "Remove this alert?",
      body: h("p", "No more messages will go to ", h("b", visible(url)), ` (${id}).`),
      verb: "Remove",
      isDangerous: true,
      async act() {
        await post("alert/remove", { target: id });
        await targets.load();
      },
    });

  // The button stays enabled meanwhile, or it would lose the keyboard's focus.
  async function test() {
    if (isTesting) return;
    [isTesting, tested] = [true, []];
    redraw();
    await attempt(async () => {
      tested = await post("alert/test");
      const failed = tested.filter((target) => target.last_error).length;
      if (failed) tell("warn", `The test did not reach ${count(failed, "place")}.`);
      else tell("good", "The test got through.");
    });
    isTesting = false;
  }

  function row(target) {
    const trial = tested.find(({ id }) => id === target.id);
    const error = (trial ?? target).last_error;
    return h(
      "li",
      { key: target.id },
      h(
        ".grow",
        h(
          ".line.wrap",
          h("b", visible(target.url)),
          h("code.muted", target.id),
          error ? badge("bad", "Failing") : trial && badge("good", "Delivered"),
          target.waiting > 0 && badge("warn", `${count(target.waiting, "message")} waiting`),
        ),
        error && h("p.muted", `The latest attempt failed: ${visible(error)}`),
      ),
      button("Remove", () => remove(target), {
        class: "small",
        "aria-label": `Remove ${target.id}`,
      }),
    );
  }

  const list = (listed) =>
    listed.length
      ? [h("p.muted", PURPOSE), h("ul.rows", listed.map(row))]
      : empty("bell", "Nobody is told of trouble yet", PURPOSE);

  return {
    refresh: () => targets.refresh(),
    render: () =>
      card(
        "Alerts",
        h(
          ".actions",
          targets.value?.length > 0 &&
            button("Send a test", test, { class: "small", symbol: isTesting ? "busy" : "bell" }),
          button("Add alert", add, { class: "small", symbol: "plus" }),
        ),
        when(targets, list),
      ),
  };
}
