// Every disk, grouped by zone and node: as rows when there are few, and as tiles when many.

import { h } from "../ui/dom.js";
import { byName, capitalized, count, leaf, size, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { ask } from "../ui/prompts.js";
import { badge, empty, facts } from "../ui/widgets.js";

const MAX_ROWS = 24;
const TONES = { online: "good", lagging: "warn", full: "warn", draining: "warn", offline: "bad" };
const MARKS = { good: "check", warn: "warn", bad: "cross" };
const STEPS = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 };

const stateOf = (disk) =>
  disk.state === "online" && disk.membership === "draining" ? "draining" : disk.state;
const stateBadge = (disk) => badge(TONES[stateOf(disk)], capitalized(stateOf(disk)));
export const diskName = (disk) => `${leaf(disk.path)} on ${visible(disk.node)}`;

export const showDisk = (disk) =>
  ask({
    title: diskName(disk),
    body: facts([
      ["State", stateBadge(disk)],
      disk.problem && ["Problem", disk.problem],
      ["Shards", size(disk.stored_bytes)],
      disk.total_bytes > 0 && ["Free", `${size(disk.free_bytes)} of ${size(disk.total_bytes)}`],
      disk.zone && ["Zone", visible(disk.zone)],
      ["Path", h("code", visible(disk.path))],
      ["Id", h("code", disk.id)],
    ]),
  });

function groups(items, nameOf) {
  const found = new Map();
  for (const item of items) {
    if (!found.has(nameOf(item))) found.set(nameOf(item), []);
    found.get(nameOf(item)).push(item);
  }
  return [...found].sort(([a], [b]) => byName(a, b));
}

/** A node's tiles are one stop for Tab; the arrow keys move among all the disks. */
function move(event) {
  const all = [...event.currentTarget.querySelectorAll(".disk")];
  const at = all.indexOf(event.target);
  if (at < 0 || !STEPS[event.key]) return;
  event.preventDefault();
  all[at + STEPS[event.key]]?.focus();
}

/** With `picked`, a set of ids, the disks are toggles, and `onPickNode` toggles a node's. */
export function diskBoard(status, { onPick, onPickNode, picked }) {
  if (!status.disks.length)
    return empty("disk", "No disks yet", [
      "To join a node, run ",
      h("code", "raidpoly node --help"),
      ".",
    ]);
  const isDense = status.disks.length > MAX_ROWS;

  function diskButton(disk, index) {
    const state = stateOf(disk);
    const label = `${diskName(disk)}, ${state}, ${size(disk.stored_bytes)}`;
    const isPicked = picked?.has(disk.id);
    return h(
      "button.disk",
      {
        key: disk.id,
        class: TONES[state],
        title: label,
        "aria-label": label,
        "aria-pressed": isPicked,
        tabindex: isDense && index ? -1 : 0,
        onclick: () => onPick(disk),
      },
      isDense
        ? icon(isPicked ? "bolt" : MARKS[TONES[state]])
        : [
            h(
              "span.line",
              picked ? h("span.box", isPicked && icon("check")) : icon("disk"),
              h("b.clip", leaf(disk.path)),
              stateBadge(disk),
            ),
            !picked && [
              h("span.meter", {
                "--share": disk.stored_bytes / (disk.stored_bytes + disk.free_bytes || Infinity),
              }),
              h(
                "span.line.muted",
                h("span.clip", `${size(disk.stored_bytes)} of shards`),
                state !== "offline" && `${size(disk.free_bytes)} free`,
              ),
            ],
          ],
    );
  }

  const nodeBox = ([name, disks]) =>
    h(
      ".node",
      { key: name, role: "group", "aria-label": visible(name) },
      h(
        ".line",
        h("h4.clip", visible(name)),
        !status.nodes.find((node) => node.name === name)?.online && h("span.state.bad", "Down"),
        picked &&
          disks.length > 1 &&
          h(
            "button.text-button",
            { "aria-label": `All disks on ${visible(name)}`, onclick: () => onPickNode(disks) },
            "All",
          ),
      ),
      h(".disks", disks.sort((a, b) => byName(a.path, b.path)).map(diskButton)),
    );

  const zones = groups(status.disks, (disk) => disk.zone);
  const troubled = status.disks.filter((disk) => stateOf(disk) !== "online");
  return h(
    ".board",
    { class: isDense && "dense", onkeydown: move },
    isDense &&
      h(
        ".legend",
        groups(status.disks, stateOf)
          .reverse()
          .map(([state, disks]) => badge(TONES[state], `${disks.length} ${state}`)),
        !picked &&
          troubled.length > 0 &&
          h(
            "span.muted",
            troubled.slice(0, 4).map(diskName).join(", "),
            troubled.length > 4 && ", …",
          ),
      ),
    zones.map(([zone, disks]) =>
      h(
        ".zone",
        { key: zone },
        (zones.length > 1 || zone) &&
          h(
            "h3",
            zone ? `Zone ${visible(zone)}` : "No zone",
            h("span.muted", count(disks.length, "disk")),
          ),
        h(".nodes", groups(disks, (disk) => disk.node).map(nodeBox)),
      ),
    ),
  );
}
