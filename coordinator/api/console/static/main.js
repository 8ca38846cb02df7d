// Starts the console: signs in, picks the view for the address, and keeps it up to date.
//
// A view is made from the address's parameters. It has a `title`, `render(status)`, and perhaps
// `refresh()`, called with every poll, and `drop(transfer)`, which takes dropped files.

import * as admin from "./api/admin.js";
import { cancelUploads } from "./parts/uploads.js";
import { currentRoute } from "./routes.js";
import { SECTIONS, shell } from "./shell.js";
import { status } from "./status.js";
import { drawWith, patch, redraw } from "./ui/dom.js";
import { dismiss } from "./ui/prompts.js";
import { auditView } from "./views/audit.js";
import { auditsView } from "./views/audits.js";
import { bucketSettingsView } from "./views/bucket-settings.js";
import { bucketsView } from "./views/buckets.js";
import { disksView } from "./views/disks.js";
import { folderView } from "./views/folder.js";
import { labView } from "./views/lab.js";
import { objectView } from "./views/object.js";
import { overviewView } from "./views/overview.js";
import { forbiddenView, unknownView } from "./views/refusals.js";
import { settingsView } from "./views/settings.js";
import { signInView } from "./views/sign-in.js";

const POLL_MS = 1500;
const root = document.getElementById("app");
let view;
let shouldFocus = false;

function choose({ view: name, parameters }) {
  if (name === "overview") return overviewView();
  if (name === "files" && !parameters.bucket) return bucketsView();
  if (name === "files" && parameters.settings) return bucketSettingsView(parameters);
  if (name === "files") return parameters.key ? objectView(parameters) : folderView(parameters);
  const section = SECTIONS.find((other) => other.name === name);
  if (!section) return unknownView();
  if (!admin.isAdmin()) return forbiddenView(section.title);
  if (name === "disks") return disksView();
  if (name === "settings") return settingsView();
  if (name === "lab") return labView(parameters);
  return parameters.id ? auditView(parameters) : auditsView();
}

function open() {
  const ticket = location.hash.match(/^#ticket=(.*)/)?.[1];
  if (ticket !== undefined) {
    history.replaceState(null, "", "#/overview");
    showSignIn({ ticket });
  } else if (!admin.key) {
    showSignIn({});
  } else {
    view = { ...choose(currentRoute()), address: location.hash };
    poll();
    redraw();
  }
}

function showSignIn(options) {
  status.clear();
  view = signInView(options, open);
}

function leave(reason) {
  cancelUploads();
  dismiss();
  document.querySelector("dialog")?.close();
  showSignIn({ reason });
}

function signOut() {
  // The key is forgotten here even if the coordinator cannot be told.
  admin.signOut().catch(() => {});
  leave();
}

async function poll() {
  if (view.isBare || document.hidden) return;
  view.refresh?.();
  await status.refresh();
  // Every key may ask for the status, so a refusal is of the key itself.
  if (status.error?.status === 403) {
    admin.forget();
    leave(status.error.message);
  }
}

drawWith(() => {
  document.title = `${view.title} · raidpoly`;
  patch(root, [view.isBare ? view.render() : shell(view, signOut)]);
  if (shouldFocus) {
    root.querySelector("main").focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  shouldFocus = false;
});

addEventListener("hashchange", () => {
  shouldFocus = true;
  open();
});
document.addEventListener("visibilitychange", poll);

// Left alone, a browser would replace the console with the dropped file.
addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = view.drop ? "copy" : "none";
  root.classList.toggle("dragging", Boolean(view.drop));
});
addEventListener("dragleave", (event) => event.relatedTarget || root.classList.remove("dragging"));
addEventListener("drop", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  root.classList.remove("dragging");
  view.drop?.(event.dataTransfer);
});

open();
setInterval(poll, POLL_MS);
