// Work under way, with its progress.

import { link } from "../routes.js";
import { h } from "../ui/dom.js";
import { capitalized, count, number, size, visible } from "../ui/format.js";
import { empty, progress } from "../ui/widgets.js";
import { nameOfDisk } from "./disks.js";

const PHASES = {
  inventory: "Taking inventories",
  shards: "Checking shards",
  repair: "Repairing",
  recheck: "Checking the repair",
  done: "Finishing",
};

export const isAudit = (job) => job.kind === "audit" || job.kind === "scrub";

function task(title, text, done, total) {
  return h(
    ".task",
    h(".line", h("b.grow", title), h("span.muted", text)),
    progress(text, done, total),
  );
}

export function auditTask(title, report) {
  if (report.phase !== "shards") return task(title, PHASES[report.phase] ?? "Running");
  const { done_bytes: done, total_bytes: total } = report;
  return task(title, `${PHASES.shards}: ${size(done)} of ${size(total)}`, done, total);
}

function repairTask(
  title,
  { mended_segments: mended, pending_segments: pending, written_bytes: written },
) {
  return task(
    title,
    `${count(mended, "segment")} mended, ${size(written)} written`,
    mended,
    mended + pending,
  );
}

function jobTask(job) {
  const title = capitalized(job.kind);
  if (isAudit(job))
    return auditTask(h("a", { href: link("audits", { id: job.id }) }, title), job.report);
  if (job.kind === "restore" && "done_keys" in job.report) {
    const { done_keys: done, total_keys: total } = job.report;
    return task(title, `${number(done)} of ${count(total, "key")}`, done, total);
  }
  return "mended_segments" in job.report ? repairTask(title, job.report) : task(title, "Running");
}

export function changeTask({ kind, subject, done, total, unit, problem }) {
  const text =
    unit === "bytes"
      ? `${size(done)} of ${size(total)}`
      : `${number(done)} of ${count(total, "object")}`;
  return h(
    "div",
    task(`${capitalized(kind)} ${visible(subject)}`, text, done, total),
    problem && h("p.muted", `Held up: ${problem}`),
  );
}

export function tasks({ jobs, changes, repair, disks }) {
  // A job that only follows a change would show the same work twice.
  const kindOf = (job) => (job.report.disks ? "drain" : job.kind);
  const own = jobs.filter((job) => !changes.some((change) => change.kind === kindOf(job)));
  const isMending = repair?.pending_segments > 0 && !jobs.some((job) => job.kind === "repair");
  return [
    ...own.map(jobTask),
    ...changes.map((change) =>
      changeTask(
        change.kind === "drain" ? { ...change, subject: nameOfDisk(disks, change.subject) } : change,
      ),
    ),
    ...(isMending ? [repairTask("Background repair", repair)] : []),
  ];
}

export function activity(status) {
  const running = tasks(status);
  return running.length
    ? h(".stack", running)
    : empty(
        "check",
        "Nothing is running",
        "Audits, repairs and rebalances show their progress here.",
      );
}
