// The data's health at a glance.

import { isAdmin, isLimited, mayWrite, post } from "../api/admin.js";
import { diskBoard, diskNotices, showDisk } from "../parts/disks.js";
import { activity } from "../parts/jobs.js";
import { link } from "../routes.js";
import { HEALTH_TONES, status as shared } from "../status.js";
import { h } from "../ui/dom.js";
import { capitalized, count, number, size, sum, time } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { attempt, tell } from "../ui/prompts.js";
import { badge, button, card, empty, notice } from "../ui/widgets.js";
import { bucketTable } from "./buckets.js";

const repair = () =>
  attempt(async () => {
    await post("repair");
    tell("info", "Repair has started.");
    await shared.load();
  });

function hero(status) {
  const tone = HEALTH_TONES[status.health];
  const { disks, nodes, zones, devices } = status.survives;
  const isHurt =
    status.degraded_segments + status.degraded_records + status.unreadable_segments > 0;
  const offline = status.disks.filter((disk) => disk.state === "offline").length;
  const details = [
    // Where disks share devices, the summary says so, and a count of nodes would promise too much.
    disks > 0 &&
      devices >= nodes &&
      (nodes
        ? `Or the loss of ${count(nodes, "whole node")}${zones ? `, or of ${count(zones, "zone")}` : ""}.`
        : "Losing a whole node could lose data."),
    offline > 0 && `${count(offline, "disk")} offline.`,
    status.degraded_segments > 0 &&
      `${count(status.degraded_segments, "segment")} short of full protection.`,
    disks === null && `New buckets use profile ${status.profile}.`,
  ];
  return h(
    "section.card.hero",
    { class: tone },
    h(".emblem", icon(tone === "good" ? "shield" : tone)),
    h(
      ".grow",
      h("p.grade", capitalized(status.health)),
      h("h1", { "aria-live": "polite" }, status.summary),
      h("p.muted", details.filter(Boolean).join(" ")),
      h(
        ".legend",
        status.accepts_writes ? badge("good", "Writes accepted") : badge("bad", "Writes refused"),
        disks !== null &&
          (status.verified_ns
            ? badge("good", `Everything verified ${time(status.verified_ns)}`)
            : badge("info", "Not yet verified in full")),
      ),
    ),
    isHurt &&
      isAdmin() &&
      button("Repair now", repair, {
        symbol: "repair",
        disabled: status.jobs.some((job) => job.kind === "repair"),
      }),
    disks === null &&
      mayWrite() &&
      h("a.button.primary", { href: link("files") }, icon("upload"), "Add files"),
  );
}

const figure = (label, value, ...notes) =>
  h(".card.figure", h("p.muted", label), h("p.value", value), notes);
const note = (text) => h("p.muted", text);

function figures({ buckets, disks, nodes, profile }) {
  const [k, m] = profile.split("+").map(Number);
  const stored = sum(disks, (disk) => disk.stored_bytes);
  const free = sum(disks, (disk) => (disk.state === "offline" ? 0 : disk.free_bytes));
  const online = disks.filter((disk) => disk.state !== "offline").length;
  return h(
    ".figures",
    figure(
      "Stored",
      size(sum(buckets, (b) => b.size_bytes)),
      note(
        `${count(
          sum(buckets, (b) => b.objects),
          "object",
        )} in ${count(buckets.length, "bucket")}`,
      ),
    ),
    isAdmin() && [
      figure(
        "Free on all disks",
        size(free),
        h(".meter", { "--share": stored / (stored + free || 1) }),
        note(`${size(stored)} used by shards`),
      ),
      figure(
        "Disks online",
        [number(online), h("small", ` of ${number(disks.length)}`)],
        note(`on ${count(nodes.length, "node")}`),
      ),
    ],
    figure(
      "Default profile",
      profile,
      note(`${k} data, ${m} parity; ${Number(((k + m) / k).toFixed(2))}× the space`),
    ),
  );
}

function histogram({ segments_by_margin: counts, degraded_segments: degraded, profile }) {
  const margins = Object.keys(counts).map(Number);
  if (!margins.length)
    return empty(
      "shield",
      "Nothing to protect yet",
      "Stored objects are cut into segments, and counted here.",
    );
  const most = Math.max(...Object.values(counts));
  const parity = Number(profile.split("+")[1]);
  const usual = Array.from({ length: Math.min(parity, 4) + 2 }, (_, i) => i - 1);
  const rows = [...new Set([...margins, ...usual])]
    .sort((a, b) => b - a)
    .map((margin) => {
      const segments = counts[margin] ?? 0;
      const tone =
        margin < 0 ? "bad" : margin === 0 || (degraded && margin < parity) ? "warn" : "good";
      const label =
        margin < 0 ? "Unreadable" : margin === 0 ? "No more" : count(margin, "more disk");
      return h(
        "li",
        { class: segments ? tone : "muted" },
        h("span", icon(tone), label),
        h(".bar", segments > 0 && h("i", { "--share": segments / most })),
        h("b", number(segments)),
      );
    });
  return [h("p.muted", "Segments, by how many more disks they can lose."), h("ul.histogram", rows)];
}

export const overviewView = () => ({
  title: "Overview",
  render: (status) => [
    hero(status),
    h(
      ".stack.tight",
      diskNotices(status.disks),
      status.warnings.map((warning) => notice("warn", warning)),
    ),
    status.faults.length > 0 &&
      notice(
        "info",
        `${count(status.faults.length, "simulated fault")} in effect. `,
        h("a", { href: link("lab") }, "Open the failure lab"),
      ),
    figures(status),
    h(
      ".columns",
      !isLimited() && card("Redundancy", null, histogram(status)),
      isAdmin()
        ? card("Running jobs", null, activity(status))
        : card("Your buckets", null, bucketTable(status.buckets)),
    ),
    isAdmin()
      ? card("Disks", "By zone and node", diskBoard(status, { onPick: showDisk }))
      : notice(
          "info",
          "Disks, jobs, audits, keys, alerts and the failure lab need an admin key that is not limited to buckets.",
        ),
  ],
});
