// What surrounds every view: navigation, the theme, and the state of the connection.

import { isAdmin, key } from "./api/admin.js";
import { uploadsView } from "./parts/uploads.js";
import { currentRoute, link } from "./routes.js";
import { HEALTH_TONES, status } from "./status.js";
import { h } from "./ui/dom.js";
import { capitalized, count } from "./ui/format.js";
import { icon } from "./ui/icons.js";
import { toastView } from "./ui/prompts.js";
import { badge, failure, iconButton, loading, notice } from "./ui/widgets.js";

const THEME = "raidpoly-theme";
export const SECTIONS = [
  { name: "overview", title: "Overview", symbol: "overview" },
  { name: "files", title: "Files", symbol: "folder" },
  { name: "disks", title: "Disks", symbol: "disk", needsAdmin: true },
  { name: "audits", title: "Audits", symbol: "shield", needsAdmin: true },
  { name: "lab", title: "Failure lab", symbol: "lab", needsAdmin: true },
  { name: "settings", title: "Settings", symbol: "settings", needsAdmin: true },
];

const page = document.documentElement;
try {
  page.dataset.theme = localStorage.getItem(THEME) ?? "";
} catch {
  // With storage blocked, the theme starts as the system's.
}

/** Choosing the system's theme goes back to following the system. */
function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const other = (page.dataset.theme || system) === "dark" ? "light" : "dark";
  page.dataset.theme = other === system ? "" : other;
  try {
    localStorage.setItem(THEME, page.dataset.theme);
  } catch {
    // As above.
  }
}

export const brand = () =>
  h(".brand", h("img", { src: "logo.svg", alt: "", width: 28, height: 28 }), "raidpoly");

function health() {
  if (status.error) return badge("bad", "No contact");
  if (!status.value) return badge("busy", "Connecting");
  return badge(HEALTH_TONES[status.value.health], capitalized(status.value.health));
}

function content(view) {
  if (status.value) return view.render(status.value);
  return h(".card", status.error ? failure(status) : loading());
}

export function shell(view, signOut) {
  const sections = SECTIONS.filter((section) => isAdmin() || !section.needsAdmin).map(
    ({ name, title, symbol }) =>
      h(
        "a",
        { href: link(name), "aria-current": currentRoute().view === name ? "page" : undefined },
        icon(symbol),
        title,
      ),
  );
  const isStale = Boolean(status.error && status.value);
  return h(
    ".shell",
    { key: "shell" },
    h(
      "button.button.skip",
      { onclick: () => document.querySelector("main").focus() },
      "Skip to content",
    ),
    h(
      "header.rail",
      brand(),
      h("nav", { "aria-label": "Sections" }, sections),
      h(".pulse", { role: "status", "aria-label": "Health" }, health()),
      h(
        ".account",
        h(
          ".who",
          h("b", `${capitalized(key.role)} key`),
          h("span.muted", key.buckets ? count(key.buckets.length, "bucket") : "All buckets"),
        ),
        iconButton("theme", "Switch theme", switchTheme),
        iconButton("leave", "Sign out", signOut),
      ),
    ),
    h(
      "main",
      { tabindex: -1 },
      h(
        ".outage",
        { role: "alert" },
        isStale &&
          notice(
            "bad",
            h("b", "This page is out of date. "),
            status.error.message,
            " Trying again…",
          ),
      ),
      h(".stack", { key: view.address, class: isStale && "stale" }, content(view)),
    ),
    h(".corner", toastView(), uploadsView()),
  );
}
