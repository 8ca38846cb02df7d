// The failure lab: pick disks, see what losing them would mean, and really break them.

import { get, post } from "../api/admin.js";
import { list } from "../api/s3.js";
import { diskBoard, diskName } from "../parts/disks.js";
import { durabilityPanel } from "../parts/durability.js";
import { tasks } from "../parts/jobs.js";
import { shardMap } from "../parts/shard-map.js";
import { whatIfPanel } from "../parts/what-if.js";
import { link } from "../routes.js";
import { HEALTH_TONES, status as shared } from "../status.js";
import { h, redraw } from "../ui/dom.js";
import { count, visible } from "../ui/format.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, card, empty, heading, notice, when } from "../ui/widgets.js";
import { startAudit } from "./audits.js";

const WATCHED_SEGMENTS = 3;
const SAMPLE_OBJECTS = 20;
const MAX_FAULTS_SHOWN = 20;
const FAULTS = {
  fail: "Failed",
  "read-only": "Read-only",
  copy: "Copied",
  rollback: "Rolled back",
  corrupt: "Corrupted",
  fill: "Full",
  slow: "Slow",
  hang: "Hung",
  wipe: "Wiped",
  kill: "Killed",
  rot: "Rotted",
  truncate: "Truncated",
  misdirect: "Misdirected",
  lie: "Lying",
};

/** Something to watch when the address names nothing. */
async function sampleObject() {
  for (const { name } of (await get("buckets")).filter((bucket) => bucket.size_bytes)) {
    const found = (await list(name, { limit: SAMPLE_OBJECTS })).objects.find(
      (object) => object.sizeBytes,
    );
    if (found) return { bucket: name, key: found.key };
  }
  return null;
}

export function labView({ bucket, key }) {
  const picked = new Set();
  const whatIf = whatIfPanel(picked);
  const durability = durabilityPanel();
  const faultNodes = new Remote(() => get("console/fault-nodes"));
  let subject = bucket && key ? { bucket, key } : null;
  let isBusy = false;
  const watched = new Remote(async () => {
    subject ??= await sampleObject();
    return subject && get("object", { ...subject, max_segments: WATCHED_SEGMENTS });
  });
  faultNodes.load();

  function toggle(disks) {
    const areAllPicked = disks.every(({ id }) => picked.has(id));
    for (const { id } of disks) areAllPicked ? picked.delete(id) : picked.add(id);
    whatIf.update();
  }

  function clear() {
    picked.clear();
    whatIf.update();
  }

  async function change(action) {
    isBusy = true;
    redraw();
    try {
      await action([...picked]);
      clear();
    } finally {
      await Promise.all([shared.load(), watched.load()]);
      isBusy = false;
    }
  }

  const inject = (kind) => (targets) => post("simulate/fault", { kind, targets });
  const corrupt = (targets) => post("simulate/corrupt", { targets });

  /** On each disk, a shard of the watched object if it holds one, so that the map shows it. */
  async function rot(targets) {
    for (const target of targets) {
      const isHeld = watched.value?.segments.some(({ shards }) =>
        shards.some(({ disk }) => disk === target),
      );
      await post("simulate/damage", { kind: "rot", target, ...(isHeld && subject) });
    }
  }

  const wipe = () =>
    ask({
      title: `Wipe ${count(picked.size, "disk")}?`,
      body: h(
        "p",
        "Every shard on them is really erased, and has to be rebuilt from the other disks. A wipe that would lose an object is refused.",
      ),
      verb: "Wipe",
      isDangerous: true,
      act: () => change(inject("wipe")),
    });

  async function heal() {
    const { remaining } = await post("simulate/restore");
    await post("repair");
    if (remaining.length)
      tell(
        "warn",
        `${count(remaining.length, "fault")} could not be ended: start the nodes that are down.`,
      );
  }

  function controls({ disks, faults }) {
    if (faultNodes.value?.length === 0) {
      return notice(
        "info",
        "Real faults are off, so nothing here touches a disk. To fail, rot or wipe disks, start the cluster with ",
        h("code", "--allow-faults"),
        ".",
      );
    }
    const refusing = disks.find(
      (disk) => picked.has(disk.id) && faultNodes.value?.includes(disk.node) === false,
    );
    const disabled = isBusy || !picked.size;
    const isCopied = (id) => faults.some((fault) => fault.kind === "copy" && fault.disk === id);
    return h(
      ".actions.footer",
      h(
        "span.muted.caption",
        refusing
          ? `${visible(refusing.node)} is down, or does not allow faults.`
          : "Break them for real:",
      ),
      button("Fail", () => attempt(() => change(inject("fail"))), {
        symbol: "bolt",
        disabled,
        title: "The disks answer with I/O errors until they are restored",
      }),
      button("Read-only", () => attempt(() => change(inject("read-only"))), {
        disabled,
        title: "The disks refuse writes until they are restored",
      }),
      button("Rot", () => attempt(() => change(rot)), {
        symbol: "warn",
        disabled,
        title: "Change some bytes of one shard on each disk, silently",
      }),
      button("Corrupt", () => attempt(() => change(corrupt)), {
        disabled,
        title: "Flip a byte, zero a sector or cut the tail of any one file on each disk",
      }),
      picked.size > 0 && [...picked].every(isCopied)
        ? button("Roll back", () => attempt(() => change(inject("rollback"))), {
            disabled,
            title: "Put the disks back to their copies",
          })
        : button("Copy", () => attempt(() => change(inject("copy"))), {
            disabled,
            title: "Copy the disks. Pick them again later to roll them back",
          }),
      button("Wipe", wipe, { symbol: "trash", disabled, title: "Erase everything on the disks" }),
    );
  }

  function faultRow(fault, disks) {
    const disk = disks.find(({ id }) => id === fault.disk);
    const shard =
      fault.segment &&
      h("span.muted", `, shard ${fault.shard} of ${visible(`${fault.bucket}/${fault.key}`)}`);
    const file = fault.file && h("span.muted", `, ${fault.harm} in ${visible(fault.file)}`);
    return h(
      "li",
      badge("warn", FAULTS[fault.kind] ?? fault.kind),
      h(".grow", disk ? diskName(disk) : visible(fault.node), shard, file),
    );
  }

  const faultsCard = ({ faults, disks }) =>
    card(
      "Active faults",
      h(
        ".actions",
        faults.some((fault) => fault.segment || fault.file) &&
          button("Audit", () => startAudit({}), { symbol: "shield" }),
        button("Restore and repair", () => attempt(() => change(heal)), {
          class: "primary",
          symbol: "repair",
          disabled: isBusy,
        }),
      ),
      h(
        "ul.rows",
        faults.slice(0, MAX_FAULTS_SHOWN).map((fault) => faultRow(fault, disks)),
      ),
      faults.length > MAX_FAULTS_SHOWN &&
        h("p.muted", `And ${count(faults.length - MAX_FAULTS_SHOWN, "other")}.`),
    );

  const map = (object, faults) =>
    object
      ? shardMap(object, faults, { supposed: picked })
      : empty(
          "file",
          "No object to watch",
          "Store a file, and watch its shards degrade and heal here.",
          h("a.button", { href: link("files") }, "Go to files"),
        );

  return {
    title: "Failure lab",
    refresh() {
      watched.refresh();
      whatIf.follow(shared.value);
    },
    render(status) {
      const running = tasks(status);
      return [
        heading(
          "Failure lab",
          "See what a failure would do, before it happens.",
          badge(HEALTH_TONES[status.health], status.summary),
        ),
        h(
          ".columns.uneven",
          card(
            "Pick disks",
            picked.size > 0 && h("button.text-button", { onclick: clear }, `Clear ${picked.size}`),
            diskBoard(status, { picked, onPick: (disk) => toggle([disk]), onPickNode: toggle }),
            controls(status),
          ),
          whatIf.render(),
        ),
        card(
          "Shard map",
          subject &&
            h("a", { href: link("files", subject) }, visible(`${subject.bucket}/${subject.key}`)),
          when(watched, (object) => map(object, status.faults)),
        ),
        status.faults.length > 0 && faultsCard(status),
        running.length > 0 && card("Running jobs", null, running),
        durability.render(),
      ];
    },
  };
}
