// One audit: its progress while it runs, and then its report.

import { get } from "../api/admin.js";
import { diskName } from "../parts/disks.js";
import { auditTask, isAudit } from "../parts/jobs.js";
import { link } from "../routes.js";
import { h, redraw } from "../ui/dom.js";
import {
  capitalized,
  count,
  duration,
  number,
  size,
  sum,
  superscript,
  time,
  visible,
} from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, facts, heading, notice, when } from "../ui/widgets.js";
import { scopeOf, startAudit, verdictOf } from "./audits.js";

const PAGE_FINDINGS = 50;
const METHODS = {
  "ben-or-tiwari": "Ben-Or–Tiwari",
  "blaser-engels": "Bläser–Engels",
  "berlekamp-welch": "Berlekamp–Welch",
  fingerprint: "fingerprints",
  "mixed-data": "mixed-data reconstruction",
  digests: "download and digests",
};

const methodName = (method) => METHODS[method] ?? method;
const objectLink = ({ bucket, key }) =>
  h("a", { href: link("files", { bucket, key }) }, visible(`${bucket}/${key}`));

/** An audit that repairs, of one finding's object or else of all that the report covers. */
function repair(report, finding) {
  const { bucket, prefix } = finding?.key
    ? { bucket: finding.bucket, prefix: finding.key }
    : report;
  return startAudit({ bucket, prefix, deep: report.deep, repair: true });
}

function withCommand(step) {
  const at = step.indexOf("raidpoly ");
  return at < 0 ? step : [step.slice(0, at), h("code", step.slice(at))];
}

function subject(finding) {
  if (finding.objects?.length > 1) {
    const others = finding.objects.length - 1 + finding.more_objects;
    return [objectLink(finding.objects[0]), ` and ${others} more that share its data`];
  }
  if (finding.key) return [objectLink(finding), finding.record && " (its record)"];
  if (finding.bucket === null) return `Segment ${finding.segment}`;
  return `The record of ${finding.bucket || "the cluster"}`;
}

function findingRow(job, finding) {
  const place = finding.path ? diskName(finding) : "no disk";
  return h(
    "li",
    badge(finding.mended ? "info" : "bad", capitalized(finding.kind)),
    h(
      ".grow",
      h("b", subject(finding)),
      h("p.muted", `Shard ${finding.index}, ${place}: ${finding.detail}`),
      h("p.muted", `Found by ${methodName(finding.method)}`),
    ),
    finding.mended
      ? badge("good", "Mended")
      : job.state !== "running" &&
          button("Repair", () => repair(job.report, finding), { class: "small", symbol: "repair" }),
  );
}

function verdict(job) {
  const { report } = job;
  const [tone, word] = verdictOf(job);
  if (job.state === "running") return h(".card", auditTask(badge(tone, word), report));
  return h(
    "section.card.hero",
    { class: tone, "aria-label": "Verdict" },
    h(".emblem", icon(tone)),
    h(".grow", h("p.grade", word), h("h2", job.error ?? report.summary)),
    report.unmended_shards > 0 &&
      button("Repair all", () => repair(report), { class: "primary", symbol: "repair" }),
  );
}

function figures({ report, started_ns, ended_ns }) {
  const { checked_bytes: checked, moved_bytes: moved, miss_probability: miss } = report;
  return facts([
    [
      "Checked",
      `${size(checked)} of shards, in ${count(report.checked_segments, "segment")} and ${count(report.checked_records, "record")}`,
    ],
    [
      "Sent over the network",
      `${size(moved)}${moved < checked ? ` (${Number(((100 * moved) / checked).toPrecision(2))}% of that)` : ""}`,
    ],
    report.methods.length > 0 && [
      "Methods",
      capitalized(report.methods.map(methodName).join(", ")),
    ],
    miss > 0 && [
      "Chance of a miss",
      `At most 2${superscript(Math.ceil(Math.log2(miss)))} for a damaged shard`,
    ],
    report.repair?.written_bytes > 0 && ["Rebuilt", size(report.repair.written_bytes)],
    ended_ns && ["Took", duration(ended_ns - started_ns)],
  ]);
}

function remarks({ unreachable, mixed, repair: mending }) {
  const group = ({ indices, nodes, true: isTrue }) =>
    ` Shards ${indices.join(", ")} on ${nodes.join(", ")} are ${isTrue ? "true" : "false"}.`;
  return [
    ...(mending?.losses ?? []).map((loss) =>
      notice(
        "bad",
        objectLink(loss),
        ` cannot be mended in bytes ${loss.ranges.map(([start, end]) => `${number(start)}–${number(end - 1)}`).join(", ")}: ${loss.reason}`,
      ),
    ),
    ...unreachable.map((disk) =>
      notice("warn", `${diskName(disk)} could not be reached: ${disk.problem}`),
    ),
    ...mixed.map((segment) =>
      notice("warn", "Mixed data in ", objectLink(segment), ".", segment.groups.map(group)),
    ),
  ];
}

export function auditView({ id }) {
  let shown = PAGE_FINDINGS;
  const job = new Remote(async () => {
    const found = await get("job", { id, wait_seconds: 0.25 });
    if (!isAudit(found)) throw new Error(`That job is a ${found.kind}, not an audit.`);
    return found;
  });

  function showMore() {
    shown += PAGE_FINDINGS;
    redraw();
  }

  function findings(found) {
    const { findings: all, counts } = found.report;
    const total = sum(Object.values(counts), (n) => n);
    return card(
      "Findings",
      total > all.length
        ? `The first ${number(all.length)} of ${number(total)}`
        : count(total, "shard"),
      h(
        "ul.rows",
        all.slice(0, shown).map((finding) => findingRow(found, finding)),
      ),
      all.length > shown && h("div", button("Show more", showMore)),
    );
  }

  const page = (found) => [
    verdict(found),
    found.report.findings.length > 0 && findings(found),
    h(".stack.tight", remarks(found.report).slice(0, shown)),
    found.report.next_steps.length > 0 &&
      card(
        "Next steps",
        null,
        h(
          "ul.steps",
          found.report.next_steps.map((step) => h("li", withCommand(visible(step)))),
        ),
      ),
    card("How it was checked", null, figures(found)),
  ];

  return {
    title: "Audit",
    refresh: () => (job.value?.state ?? "running") === "running" && job.refresh(),
    render: () => [
      h(
        "div",
        h("nav.trail", { "aria-label": "Path" }, h("a", { href: link("audits") }, "Audits")),
        job.value
          ? heading(scopeOf(job.value), `Started ${time(job.value.started_ns)}`)
          : heading("Audit"),
      ),
      job.value ? page(job.value) : h(".card", when(job, page)),
    ],
  };
}
