// One page of a folder. However large the bucket, only that page is fetched and drawn.

import { mayWrite, post } from "../api/admin.js";
import * as s3 from "../api/s3.js";
import { askToRestoreFolder, undelete } from "../parts/history.js";
import { foldersOf, trail } from "../parts/trail.js";
import { droppedFiles, enqueue } from "../parts/uploads.js";
import { go, link } from "../routes.js";
import { status as shared } from "../status.js";
import { h } from "../ui/dom.js";
import { count, number, size, time, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { ask, attempt, tell } from "../ui/prompts.js";
import { Remote } from "../ui/remote.js";
import { badge, button, empty, heading, iconButton, table, when } from "../ui/widgets.js";
import { confirmDelete, consequence } from "./object.js";

const PAGE_ENTRIES = 100;

const limits = (bucket) =>
  (bucket.versioning ? ` · ${size(bucket.old_size_bytes)} in old versions` : "") +
  (bucket.quota_bytes === null ? "" : ` · quota ${size(bucket.quota_bytes)}`) +
  (bucket.public ? " · may hold public objects" : "");

export function folderView({ bucket, prefix = "" }) {
  let filter = "";
  let tokens = [];
  let showsDeleted = false;
  const page = new Remote(() =>
    (showsDeleted ? s3.listWithDeleted : s3.list)(bucket, {
      prefix: prefix + filter,
      delimiter: "/",
      token: tokens.at(-1),
      limit: PAGE_ENTRIES,
    }),
  );
  const folders = [[visible(bucket), ""], ...foldersOf(prefix)];
  const title = folders.at(-1)[0];
  const add = (files) => enqueue(bucket, prefix, files, () => page.refresh());

  function turn(to) {
    tokens = to;
    page.load();
  }

  function choose({ target }) {
    add([...target.files].map((file) => [file.name, file]));
    target.value = "";
  }

  const deleteFolder = (folder) =>
    ask({
      title: "Delete this folder?",
      body: h(
        "p",
        "Every object under ",
        h("b", visible(`${bucket}/${folder}`)),
        consequence(bucket),
      ),
      verb: "Delete",
      isDangerous: true,
      async act(_, { signal, say }) {
        let removed = 0;
        await s3.removeFolder(
          bucket,
          folder,
          () => say(`${count(++removed, "object")} deleted…`),
          signal,
        );
        tell("good", `Deleted ${count(removed, "object")}.`);
        await page.load();
      },
    });

  const deleteBucket = () =>
    ask({
      title: "Delete this bucket?",
      body: h("p", h("b", bucket), " is empty."),
      verb: "Delete",
      isDangerous: true,
      async act() {
        await post("bucket/remove", { bucket });
        await shared.load();
        go("files");
      },
    });

  function folderRow(folder) {
    const name = visible(folder.slice(prefix.length));
    const entry = h(
      "a.entry",
      { href: link("files", { bucket, prefix: folder }) },
      icon("folder"),
      name,
    );
    return [
      folder,
      entry,
      "",
      "",
      mayWrite() && iconButton("trash", `Delete ${name}`, () => deleteFolder(folder)),
    ];
  }

  function deletedRow(key, name, modifiedNs) {
    const restore = async () => {
      await undelete(bucket, key);
      await page.load();
    };
    const href = link("files", { bucket, key });
    return [
      key,
      h("a.entry.plain", { href }, icon("file"), name, badge("warn", "Deleted")),
      time(modifiedNs),
      "",
      mayWrite() && iconButton("restore", `Restore ${name}`, () => attempt(restore)),
    ];
  }

  function objectRow({ key, sizeBytes, modifiedNs, isMarker }) {
    const name = visible(key.slice(prefix.length)) || "(this folder's marker)";
    if (isMarker) return deletedRow(key, name, modifiedNs);
    const actions = [
      iconButton("download", `Download ${name}`, () => attempt(() => s3.download(bucket, key))),
      mayWrite() &&
        iconButton("trash", `Delete ${name}`, () => confirmDelete(bucket, key, () => page.load())),
    ];
    return [
      key,
      h("a.entry.plain", { href: link("files", { bucket, key }) }, icon("file"), name),
      time(modifiedNs),
      size(sizeBytes),
      actions,
    ];
  }

  function listing({ folders: inner, objects }) {
    if (inner.length + objects.length) {
      const columns = [
        ["Name", "name"],
        ["Modified", "wide"],
        ["Size", "numeric"],
        [h("span.unseen", "Actions"), "controls"],
      ];
      return table(columns, [...inner.map(folderRow), ...objects.map(objectRow)]);
    }
    if (filter)
      return empty("search", "No match", `No name here begins with “${filter}”. Capitals count.`);
    const isRemovable = mayWrite() && !prefix && !tokens.length;
    return empty(
      "upload",
      "Nothing here yet",
      mayWrite()
        ? "Drop files or folders anywhere on this page."
        : "This key may read, but not upload.",
      isRemovable && h("button.text-button", { onclick: deleteBucket }, "Delete this bucket"),
    );
  }

  function toggleDeleted() {
    showsDeleted = !showsDeleted;
    tokens = [];
    page.restart();
  }

  function toolbar() {
    const oninput = ({ target }) => {
      filter = target.value;
      turn([]);
    };
    // Until the next page arrives, its token is both the last one used and the one on offer.
    const next = page.value?.next;
    const onward = () => next !== tokens.at(-1) && turn([...tokens, next]);
    return h(
      ".toolbar",
      h(
        "label.search",
        icon("search"),
        h("input", {
          type: "search",
          "aria-label": "Names beginning with",
          placeholder: "Names beginning with…",
          autocapitalize: "none",
          oninput,
        }),
      ),
      (next || tokens.length > 0) &&
        h(
          ".actions",
          h("span.muted", `Page ${number(tokens.length + 1)}`),
          button("Previous", () => turn(tokens.slice(0, -1)), {
            class: "small",
            disabled: !tokens.length,
          }),
          button("Next", onward, { class: "small", disabled: !next }),
        ),
    );
  }

  return {
    title,
    refresh: () => page.refresh(),
    drop: mayWrite()
      ? (transfer) => attempt(async () => add(await droppedFiles(transfer)))
      : undefined,
    render({ buckets }) {
      const known = buckets.find(({ name }) => name === bucket);
      // The line is kept until the totals arrive, or the rows would move under the pointer.
      const note = known
        ? `${prefix && "The bucket holds "}${count(known.objects, "object")} · ${size(known.size_bytes)} · profile ${known.profile}${limits(known)}`
        : "\u00a0";
      const picker = [
        h("input", { type: "file", multiple: true, hidden: true, onchange: choose }),
        button("Upload files", ({ currentTarget }) => currentTarget.previousSibling.click(), {
          class: "primary",
          symbol: "upload",
        }),
      ];
      const href = link("files", { bucket, settings: "1" });
      const settings =
        known && !prefix && h("a.button", { href }, icon("settings"), "Bucket settings");
      const past = known?.versioning && [
        button(showsDeleted ? "Hide deleted" : "Show deleted", toggleDeleted),
        mayWrite() &&
          button("Go back…", () => askToRestoreFolder(bucket, prefix, () => page.load()), {
            symbol: "restore",
          }),
      ];
      return [
        h(
          "div",
          trail(bucket, folders.slice(0, -1)),
          heading(title, note, settings, past, known && mayWrite() && picker),
        ),
        h(".card.flush", toolbar(), when(page, listing)),
        h(".dropzone", icon("upload"), `Drop to upload to ${title}`),
      ];
    },
  };
}
