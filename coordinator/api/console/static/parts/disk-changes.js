// The dialogs that add, drain, replace and remove a disk.

import { post } from "../api/admin.js";
import { status } from "../status.js";
import { h } from "../ui/dom.js";
import { byName, count, visible } from "../ui/format.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { choice, entry, field } from "../ui/widgets.js";
import { diskName } from "./disks.js";

const MOUNT_FIRST = "Mount the drive first, or the disk will lie on the drive beneath.";

async function change(route, values, outcome) {
  await post(route, values);
  const { problem } = await post("members/record");
  if (problem)
    tell("warn", `${outcome} The disks do not know yet, so a recovery could undo it. ${problem}`);
  else tell("good", outcome);
  await status.load();
}

/**
 * With no `usual` node, the one with the fewest disks is offered. The usual one is offered even if
 * it is down, or the directory would quietly be made on another machine.
 */
function placeFields(usual, path) {
  const { nodes, disks } = status.value;
  const disksOn = (name) => disks.filter((disk) => disk.node === name).length;
  const online = nodes.filter((node) => node.online).map((node) => node.name);
  const names = [...new Set([...online, usual])].filter(Boolean);
  const noteOn = (name) => (online.includes(name) ? count(disksOn(name), "disk") : "down");
  names.sort((a, b) => disksOn(a) - disksOn(b) || byName(a, b));
  const options = names.map((name) => [name, `${visible(name)} (${noteOn(name)})`]);
  return [
    field("Directory", entry("path", { required: true, placeholder: "/mnt/disk7", value: path })),
    field("On the machine of node", choice("node", options, usual)),
  ];
}

export const askToAdd = () =>
  ask({
    title: "Add a disk",
    body: [
      h("p", `An empty directory is formatted, and given its share of the data. ${MOUNT_FIRST}`),
      placeFields(),
      h(
        "p.muted",
        "If the cluster was made by ",
        h("code", "raidpoly up"),
        ", run that again afterwards. It gives the disk a node of its own, so that it takes its full share.",
      ),
    ],
    verb: "Add",
    act: (place) => change("disk/add", place, "The disk is online."),
  });

export function askToReplace(disk) {
  const isDead = disk.state === "offline";
  const how = isDead
    ? " is rebuilt in an empty directory, which may be its own if a new drive is mounted there."
    : " is moved to an empty directory, and then removed for good.";
  ask({
    title: "Replace this disk?",
    body: [
      h("p", h("b", diskName(disk)), `${how} ${MOUNT_FIRST}`),
      placeFields(disk.node, isDead ? disk.path : undefined),
      h("p.muted", "Erase nothing on the old drive until this has succeeded."),
    ],
    verb: "Replace",
    isDangerous: true,
    act: (place) =>
      change("disk/replace", { disk: disk.id, ...place }, "The replacement has begun."),
  });
}

export const askToDrain = (disk) =>
  ask({
    title: "Drain this disk?",
    body: h(
      "p",
      h("b", diskName(disk)),
      " gets no new shards, and those that it has move to the other disks. You can cancel this.",
    ),
    verb: "Drain",
    act: () => change("disk/drain", { disk: disk.id }, "The drain has begun."),
  });

export const cancelDrain = (disk) =>
  attempt(() => change("disk/undrain", { disk: disk.id }, `${diskName(disk)} is in use again.`));

export const askToRemove = (disk) =>
  ask({
    title: "Remove this disk?",
    body: h(
      "p",
      h("b", diskName(disk)),
      " leaves the cluster for good, once all its shards are on other disks. Its files are left as they are.",
    ),
    verb: "Remove",
    isDangerous: true,
    act: () => change("disk/remove", { disk: disk.id }, "The removal has begun."),
  });
