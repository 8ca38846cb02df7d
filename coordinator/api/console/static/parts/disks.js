// Every disk, grouped by zone and node: as rows when there are few, and as tiles when many.

import { h } from "../ui/dom.js";
import { byName, capitalized, count, leaf, number, size, time, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { ask } from "../ui/prompts.js";
import { badge, empty, facts, notice } from "../ui/widgets.js";

const MAX_ROWS = 24;
const MAX_NOTICES = 6;
const TONES = {
  online: "good",
  lagging: "warn",
  draining: "warn",
  behind: "warn",
  full: "warn",
  "read-only": "warn",
  failing: "bad",
  gone: "bad",
};
const BEHIND = "It may have lost shards that it had acknowledged. None counts until it is checked.";
const MARKS = { good: "check", warn: "warn", bad: "cross" };
const STEPS = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 };

function stateOf(disk) {
  if (disk.condition !== "working") return disk.condition;
  if (disk.behind) return "behind";
  return disk.state === "online" && disk.membership === "draining" ? "draining" : disk.state;
}
const sentence = (text) => `${visible(text).replace(/^[a-z]/, capitalized).replace(/\.$/, "")}.`;
const isMeasured = (disk) => disk.condition === "working" || disk.condition === "full";
// A disk that takes no writes reports no free space, although it is not full.
const roomOf = (disk) =>
  disk.condition === "read-only" ? disk.total_bytes : disk.stored_bytes + disk.free_bytes;
export const harmOf = ({ errors, damaged_shards: damaged }) =>
  [errors > 0 && count(errors, "error"), damaged > 0 && count(damaged, "damaged shard")]
    .filter(Boolean)
    .join(", ");
export const stateBadge = (disk) => badge(TONES[stateOf(disk)], capitalized(stateOf(disk)));
export const diskName = (disk) => `${leaf(disk.path)} on ${visible(disk.node)}`;

/** A disk that has been removed is known only by its id. */
export function nameOfDisk(disks, id) {
  const disk = disks.find((other) => other.id === id);
  return disk ? diskName(disk) : `disk ${id}`;
}

export const showDisk = (disk) =>
  ask({
    title: diskName(disk),
    body: facts([
      ["State", stateBadge(disk)],
      disk.cause && ["Cause", sentence(disk.cause)],
      disk.next_step && ["Next step", disk.next_step],
      disk.behind && ["Behind", BEHIND],
      ["Errors", number(disk.errors)],
      disk.last_error && ["Latest error", visible(disk.last_error)],
      ["Damaged shards", number(disk.damaged_shards)],
      ["Verified", disk.verified_ns ? time(disk.verified_ns) : "Not yet"],
      ["Shards", size(disk.stored_bytes)],
      isMeasured(disk) && ["Free", `${size(disk.free_bytes)} of ${size(disk.total_bytes)}`],
      disk.zone && ["Zone", visible(disk.zone)],
      disk.device && ["Device", h("code", visible(disk.device))],
      ["Path", h("code", visible(disk.path))],
      ["Id", h("code", disk.id)],
    ]),
  });

/** The cause and the next step for each disk that is in trouble, the worst first. */
export function diskNotices(disks) {
  const isBad = (disk) => TONES[stateOf(disk)] === "bad";
  const troubled = disks
    .filter((disk) => disk.condition !== "working" || disk.behind)
    .sort((a, b) => isBad(b) - isBad(a) || byName(diskName(a), diskName(b)));
  const others = troubled.length - MAX_NOTICES;
  return [
    troubled.slice(0, MAX_NOTICES).map((disk) =>
      notice(
        TONES[stateOf(disk)],
        h("b", `${diskName(disk)} is ${stateOf(disk)}. `),
        [disk.cause && sentence(disk.cause), disk.behind && BEHIND, disk.next_step]
          .filter(Boolean)
          .join(" "),
      ),
    ),
    others > 0 && notice("warn", `And ${count(others, "other disk")}. Choose one below to see why.`),
  ];
}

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
                "--share": disk.stored_bytes / (roomOf(disk) || Infinity),
              }),
              h(
                "span.line.muted",
                h("span.clip", `${size(disk.stored_bytes)} of shards`),
                isMeasured(disk) && `${size(disk.free_bytes)} free`,
              ),
              harmOf(disk) && h("span.line.muted", harmOf(disk)),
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
