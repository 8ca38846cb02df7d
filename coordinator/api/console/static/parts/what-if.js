// What losing the picked disks would mean. It touches nothing.

import { post } from "../api/admin.js";
import { link } from "../routes.js";
import { h } from "../ui/dom.js";
import { count, number, size, visible } from "../ui/format.js";
import { Remote } from "../ui/remote.js";
import { badge, card, empty, facts, notice, when } from "../ui/widgets.js";

const SHOWN_OBJECTS = 4;

function verdict({ lost_segments, lost_bytes, survives_disks: left, survives_devices: devices }) {
  if (lost_segments)
    return notice(
      "bad",
      h("b", "Data would be lost: "),
      `${size(lost_bytes)} in ${count(lost_segments, "segment")}.`,
    );
  const rest =
    left === null
      ? "No data is stored yet."
      : left
        ? `Every object would survive ${count(left, "more failure")}.`
        : "One more failure could lose data.";
  const shared =
    devices < left &&
    ` Disks share devices, so ${devices ? `only ${count(devices, "device")}` : "no device"} could be lost.`;
  return notice(left === 0 ? "warn" : "good", h("b", "Nothing would be lost. "), rest, shared);
}

const casualty = ({ bucket, key, fate }) =>
  h(
    "li.line",
    h(
      "a.clip",
      { href: link("lab", { bucket, key }), title: "Watch its shard map" },
      visible(`${bucket}/${key}`),
    ),
    fate === "lost" ? badge("bad", "Lost") : badge("warn", "Degraded"),
  );

const outcome = (answer) => [
  verdict(answer),
  facts([
    [
      "Segments",
      `${number(answer.degraded_segments)} degraded, ${number(answer.unaffected_segments)} unaffected`,
    ],
    answer.rebuild_bytes > 0 && [
      "To rebuild",
      `${size(answer.rebuild_bytes)}, reading ${size(answer.read_bytes)}`,
    ],
    answer.homeless_bytes > 0 && ["Needs new disks", size(answer.homeless_bytes)],
    answer.unwritable_buckets.length > 0 && [
      "Writes stop in",
      answer.unwritable_buckets.join(", "),
    ],
  ]),
  h("ul.stack.tight", answer.objects.map(casualty)),
  answer.cursor &&
    h("p.muted", "For every object, run ", h("code", "raidpoly simulate what-if"), "."),
];

/** `picked` is the lab's own set of disk ids. Call `update` after changing it. */
export function whatIfPanel(picked) {
  const answer = new Remote(() =>
    post("simulate/what-if", { targets: [...picked], limit: SHOWN_OBJECTS }),
  );
  const update = () => (picked.size ? answer.load() : answer.clear());
  let basis;
  return {
    update,
    /** Asks again only when the cluster has changed, since the answer takes a scan of the catalog. */
    follow(status) {
      const now = JSON.stringify([
        status?.segments_by_margin,
        status?.disks.map((disk) => [disk.state, disk.condition, disk.behind]),
      ]);
      if (now !== basis && picked.size) answer.refresh();
      basis = now;
    },
    render: () =>
      card(
        "What if",
        picked.size > 0 && `${count(picked.size, "disk")} picked`,
        picked.size
          ? when(answer, outcome)
          : empty(
              "lab",
              "Pick some disks",
              "You will see which objects would degrade or be lost. Picking changes nothing.",
            ),
      ),
  };
}
