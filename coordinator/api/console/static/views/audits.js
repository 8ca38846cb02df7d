// Starting an audit, and the list of past ones.

import { get, post } from "../api/admin.js";
import { isAudit } from "../parts/jobs.js";
import { go, link } from "../routes.js";
import { h, redraw, submitted } from "../ui/dom.js";
import { capitalized, duration, time, visible } from "../ui/format.js";
import { attempt } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, empty, field, heading, table, when } from "../ui/widgets.js";

const PAGE_REPORTS = 20;
const TONES = {
  running: "busy",
  clean: "good",
  repaired: "good",
  incomplete: "warn",
  damaged: "bad",
  failed: "bad",
};

export const startAudit = (request) =>
  attempt(async () => go("audits", { id: (await post("audit", request)).id }));

export function verdictOf(job) {
  const verdict = job.state === "done" ? job.report.verdict : job.state;
  return [TONES[verdict] ?? "info", capitalized(verdict)];
}

export function scopeOf({ kind, report }) {
  const subject = report.bucket
    ? visible(report.prefix ? `${report.bucket}/${report.prefix}` : report.bucket)
    : "everything";
  return `${report.deep ? `Deep ${kind}` : capitalized(kind)} of ${subject}`;
}

const option = (name, title, text) =>
  h(
    "label.option",
    h("input", { type: "checkbox", name }),
    h("span", h("b", title), h("span.muted", text)),
  );

export function auditsView() {
  let shown = PAGE_REPORTS;
  let bucket = "";
  const ended = new Map();

  /** The list leaves long reports out. Each is fetched once it has ended, and then no more. */
  async function withReport(job) {
    if (job.report.verdict) return job;
    const whole = ended.get(job.id) ?? (await get("job", { id: job.id }));
    if (whole.state !== "running") ended.set(job.id, whole);
    return whole;
  }

  const reports = new Remote(async () => {
    const all = (await get("jobs")).filter(isAudit);
    return {
      jobs: await Promise.all(all.slice(0, shown).map(withReport)),
      hasMore: all.length > shown,
    };
  });

  function showOlder() {
    shown += PAGE_REPORTS;
    reports.load();
  }

  function onchange({ target }) {
    bucket = target.value;
    redraw();
  }

  const form = (buckets) =>
    h(
      "form.stack",
      {
        onsubmit: submitted(({ prefix, deep, repair }) =>
          startAudit({ bucket, prefix, deep: Boolean(deep), repair: Boolean(repair) }),
        ),
      },
      h(
        ".fields",
        field(
          "Bucket",
          h(
            "select",
            { onchange },
            h("option", { value: "" }, "All buckets"),
            buckets.map(({ name }) => h("option", { key: name, value: name }, name)),
          ),
        ),
        field(
          "Keys beginning with",
          h("input", {
            name: "prefix",
            disabled: !bucket,
            autocomplete: "off",
            placeholder: bucket ? "Any" : "Choose a bucket first",
          }),
        ),
      ),
      h(
        ".fields",
        option("deep", "Deep", "Download every byte and check its digest. Slower."),
        option("repair", "Repair", "Mend what is found, then check it again."),
      ),
      h("div", button("Start audit", null, { class: "primary", symbol: "shield" })),
    );

  function history({ jobs, hasMore }) {
    if (!jobs.length)
      return empty(
        "shield",
        "No audits yet",
        "Reports are kept here, with those of the scrub that runs in the background.",
      );
    const rows = jobs.map((job) => [
      job.id,
      [
        h("a", { href: link("audits", { id: job.id }) }, scopeOf(job)),
        h("p.muted", job.error ?? job.report.summary),
      ],
      time(job.started_ns),
      job.ended_ns && duration(job.ended_ns - job.started_ns),
      badge(...verdictOf(job)),
    ]);
    return [
      table([["Audit", "name"], ["Started", "wide"], ["Took", "wide numeric"], ["Verdict"]], rows),
      hasMore && h("div", button("Show older", showOlder)),
    ];
  }

  return {
    title: "Audits",
    refresh: () => reports.refresh(),
    render: ({ buckets }) => [
      heading("Audits", "Check that the disks hold what was uploaded, without downloading it."),
      card("New audit", null, form(buckets)),
      card("Reports", null, when(reports, history)),
    ],
  };
}
