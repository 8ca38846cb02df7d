// Which disk holds each shard of an object, and its state.

import { h } from "../ui/dom.js";
import { count, leaf, number, size, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { badge } from "../ui/widgets.js";

const STATES = {
  good: ["good", "Good"],
  owed: ["warn", "Owed"],
  offline: ["bad", "Offline"],
  checking: ["warn", "Checking"],
  unnoticed: ["warn", "Unnoticed"],
  supposed: ["bad", "Picked"],
};
const MEANINGS = {
  owed: "missing or damaged, and queued for repair",
  offline: "its disk is out of reach",
  checking: "its disk came back behind, so the shard is being checked and does not count yet",
  supposed: "its disk fails in the what-if",
  unnoticed: "damaged by a simulated fault that no read or audit has met yet",
};

function marginBadge(margin, profile) {
  if (margin < 0) return badge("bad", "Too few good shards");
  const tone = margin < Number(profile.split("+")[1]) ? "warn" : "good";
  return badge(
    tone,
    margin ? `Survives ${count(margin, "more failure")}` : "Survives no more failures",
  );
}

/**
 * `faults` are the simulated ones, `supposed` the ids of the disks picked for a what-if, and `first`
 * the number of segments before this page of them.
 */
export function shardMap(object, faults, { supposed = new Set(), first = 0 }) {
  if (!object.segments.length) return h("p.muted", "This object is empty, so it has no shards.");
  const seen = new Set();

  function stateOf(segment, shard) {
    if (shard.state !== "good") return shard.state;
    if (shard.being_checked) return "checking";
    const isHit = faults.some(
      (fault) => fault.segment === segment.id && fault.shard === shard.index,
    );
    return isHit ? "unnoticed" : supposed.has(shard.disk) ? "supposed" : "good";
  }

  function tile(segment, shard) {
    const state = stateOf(segment, shard);
    const [tone, word] = STATES[state];
    seen.add(state);
    return h(
      "li.shard",
      {
        class: `${shard.role} ${state}`,
        title: shard.path && `${visible(shard.path)}, disk ${shard.disk}`,
      },
      h("span.role", `${shard.role} ${shard.index}`),
      h("b.clip", shard.node ? visible(shard.node) : "No disk"),
      h("span.clip.muted", shard.path ? leaf(shard.path) : (shard.disk ?? "none was free")),
      h("span.state", { class: tone }, icon(tone), word),
    );
  }

  const rows = object.segments.map((segment, index) =>
    h(
      ".segment",
      h(
        ".line.wrap",
        h("b", `Segment ${number(first + index + 1)} of ${number(object.segment_count)}`),
        h("span.muted.grow", `${size(segment.size_bytes)} · ${segment.profile}`),
        marginBadge(segment.margin, segment.profile),
      ),
      h(
        "ul.shards",
        segment.shards.map((shard) => tile(segment, shard)),
      ),
    ),
  );
  const notes = Object.keys(MEANINGS).filter((state) => seen.has(state));
  return h(
    ".stack",
    rows,
    notes.length > 0 &&
      h(
        "p.muted",
        notes.map((state) => [h("b", STATES[state][1]), `: ${MEANINGS[state]}. `]),
      ),
  );
}
