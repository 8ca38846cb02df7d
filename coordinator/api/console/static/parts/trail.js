// The path from the list of buckets to a folder or an object.

import { link } from "../routes.js";
import { h } from "../ui/dom.js";
import { visible } from "../ui/format.js";

/** The folders that `key` lies in, outermost first, each as [name, prefix]. */
export function foldersOf(key) {
  const names = key.split("/").slice(0, -1);
  return names.map((name, i) => [
    visible(name) || "(no name)",
    `${names.slice(0, i + 1).join("/")}/`,
  ]);
}

export function trail(bucket, folders) {
  const steps = folders.map(([name, prefix]) =>
    h("a", { href: link("files", { bucket, prefix }) }, name),
  );
  return h("nav.trail", { "aria-label": "Path" }, h("a", { href: link("files") }, "Files"), steps);
}
