// The small pieces that every view is made of. A tone is good, warn, bad, info or busy, and each
// has a shape of its own as well as a colour.

import { h } from "./dom.js";
import { icon } from "./icons.js";

export const badge = (tone, text) => h("span.badge", { class: tone }, icon(tone), text);

export const button = (label, onclick, { symbol, ...attributes } = {}) =>
  h(
    "button.button",
    { type: onclick ? "button" : "submit", onclick, ...attributes },
    symbol && icon(symbol),
    label,
  );

export const iconButton = (symbol, label, onclick) =>
  h(
    "button.icon-button",
    { type: "button", "aria-label": label, title: label, onclick },
    icon(symbol),
  );

export const card = (title, aside, ...body) =>
  h(
    "section.card",
    { "aria-label": title },
    h("header", h("h2", title), aside && h(".aside", aside)),
    body,
  );

export const heading = (title, note, ...actions) =>
  h("header.heading", h("div", h("h1", title), note && h("p.muted", note)), h(".actions", actions));

export const notice = (tone, ...body) => h(".notice", { class: tone }, icon(tone), h("div", body));

export const empty = (symbol, title, text, action) =>
  h(".empty", h(".emblem", icon(symbol)), h("h3", title), h("p.muted", text), action);

export const field = (label, control) => h("label.field", h("span", label), control);

export const entry = (name, attributes) =>
  h("input", {
    name,
    autocomplete: "off",
    autocapitalize: "none",
    spellcheck: "false",
    ...attributes,
  });

/** Each option is [value, label]. */
export const choice = (name, options, chosen) =>
  h(
    "select",
    { name },
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );

export function copyable(label, value) {
  async function copy({ currentTarget: pressed }) {
    pressed.parentNode.querySelector("input").select();
    // Over plain HTTP there is no clipboard object, and only the older way works.
    const isCopied = await (navigator.clipboard?.writeText(value) ?? Promise.reject()).then(
      () => true,
      () => document.execCommand("copy"),
    );
    if (isCopied) pressed.lastChild.data = "Copied";
  }
  return h(
    ".copyable",
    field(label, entry(undefined, { value, readonly: true })),
    button("Copy", copy, { "aria-label": `Copy the ${label.toLowerCase()}` }),
  );
}

export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );

/** With no total, it shows only that something is going on. */
export const progress = (label, done, total) =>
  h("progress", { "aria-label": label, max: total || 1, value: total ? done : undefined });

/** Each column is [heading, class], and each row a key followed by its cells. */
export const table = (columns, rows) =>
  h(
    "table",
    h(
      "thead",
      h(
        "tr",
        columns.map(([title, kind]) => h("th", { class: kind, scope: "col" }, title)),
      ),
    ),
    h(
      "tbody",
      rows.map(([key, ...cells]) =>
        h(
          "tr",
          { key },
          cells.map((cell, i) => h("td", { class: columns[i][1] }, cell)),
        ),
      ),
    ),
  );

export const loading = () =>
  h(".skeleton", { role: "status", "aria-label": "Loading" }, h("i"), h("i"), h("i"));

export const failure = (remote) =>
  h(
    ".failure",
    { role: "alert" },
    empty(
      "warn",
      remote.error.status === 404 ? "Not found" : "This could not be loaded",
      remote.error.message,
      button("Try again", () => remote.restart(), { symbol: "repair" }),
    ),
  );

/** The three states of a `Remote`. An outage leaves the last value up, under the page's banner. */
export function when(remote, show) {
  if (remote.error && (remote.value === undefined || remote.error.status !== 0))
    return failure(remote);
  return remote.value === undefined ? loading() : show(remote.value);
}
