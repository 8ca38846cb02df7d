// Every disk with its record, and the changes to the disks.

import { get } from "../api/admin.js";
import * as changes from "../parts/disk-changes.js";
import { diskName, diskNotices, harmOf, nameOfDisk, showDisk, stateBadge } from "../parts/disks.js";
import { tasks } from "../parts/jobs.js";
import { h } from "../ui/dom.js";
import { byName, capitalized, count, size, time, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, empty, heading, notice } from "../ui/widgets.js";

const DISK_JOBS = ["drain", "replacement", "removal"];
const MAX_OUTCOMES = 3;

/** The tone and the words for a job that has ended. */
function verdict({ kind, error, report }) {
  if (error) return ["bad", error];
  if (report.remaining_bytes && !report.removed)
    return ["warn", `${size(report.remaining_bytes)} were not moved off. ${report.last_error}`];
  if (report.degraded_segments)
    return ["warn", `${count(report.degraded_segments, "segment")} stayed short of protection.`];
  // A list of jobs leaves out a report that is long, as one with many losses is.
  if (!report.disks) return ["warn", "It has ended. Run an audit to see how the data is."];
  return ["good", kind === "drain" ? "Everything was moved off." : "The old disk is out of the cluster."];
}

function outcome(job, disks) {
  const [tone, text] = verdict(job);
  const names = job.report.disks?.map((id) => nameOfDisk(disks, id)).join(", ");
  const title = capitalized(job.kind) + (names ? ` of ${names}` : "");
  return notice(tone, h("b", title), `, ${time(job.ended_ns)}. `, visible(text));
}

function row(disk) {
  const action = (verb, act) =>
    button(verb, () => act(disk), { class: "small", "aria-label": `${verb} ${diskName(disk)}` });
  const isDraining = disk.membership === "draining";
  return h(
    "li",
    { key: disk.id },
    h(
      ".grow",
      h(
        ".line.wrap",
        h("button.text-button", { onclick: () => showDisk(disk) }, visible(disk.path)),
        stateBadge(disk),
        harmOf(disk) && badge("warn", harmOf(disk)),
      ),
      h(
        "p.muted",
        [
          visible(disk.node),
          disk.id,
          `${size(disk.stored_bytes)} of shards`,
          !harmOf(disk) && "no errors",
          disk.verified_ns ? `verified ${time(disk.verified_ns)}` : "not yet verified",
        ]
          .filter(Boolean)
          .join(" · "),
      ),
      disk.last_error && h("p.muted", `Latest error: ${visible(disk.last_error)}`),
    ),
    h(
      ".actions",
      isDraining ? action("Cancel drain", changes.cancelDrain) : action("Drain", changes.askToDrain),
      isDraining && action("Remove", changes.askToRemove),
      action("Replace", changes.askToReplace),
    ),
  );
}

export function disksView() {
  const jobs = new Remote(() => get("jobs"));
  const encryption = new Remote(() => get("encryption"));
  // The status leaves out the disks that were removed, which the ended jobs are about.
  const everyDisk = new Remote(() => get("disks", { removed: true }));
  return {
    title: "Disks",
    refresh: () => Promise.all([jobs, encryption, everyDisk].map((remote) => remote.refresh())),
    render(status) {
      const running = tasks(status);
      const ended = (jobs.value ?? []).filter((job) => DISK_JOBS.includes(job.kind) && job.ended_ns);
      const disks = status.disks.toSorted((a, b) => byName(a.node, b.node) || byName(a.path, b.path));
      return [
        heading(
          "Disks",
          status.summary,
          status.nodes.some((node) => node.online) &&
            button("Add disk", changes.askToAdd, { class: "primary", symbol: "plus" }),
        ),
        h("p.line.muted", icon("lock"), encryption.value?.summary ?? encryption.error?.message),
        h(".stack.tight", diskNotices(status.disks)),
        running.length + ended.length > 0 &&
          card(
            "Changes",
            null,
            running,
            h(
              ".stack.tight",
              ended.slice(0, MAX_OUTCOMES).map((job) => outcome(job, everyDisk.value ?? disks)),
            ),
          ),
        card(
          "All disks",
          count(disks.length, "disk"),
          disks.length
            ? h("ul.rows", disks.map(row))
            : empty("disk", "No disks yet", "To join a node, run: raidpoly node add NAME"),
        ),
      ];
    },
  };
}
