// Dialogs and passing messages.

import { h, patch, redraw, submitted } from "./dom.js";
import { button, iconButton, notice } from "./widgets.js";

const TOAST_MS = 5000;
let toast = null;

/** A message of success goes away by itself; an error stays until it is dismissed or replaced. */
export function tell(tone, text) {
  const own = (toast = { tone, text });
  if (tone !== "bad") setTimeout(() => toast === own && dismiss(), TOAST_MS);
  redraw();
}

export function dismiss() {
  toast = null;
  redraw();
}

export const toastView = () =>
  h(
    ".toast",
    { role: "status" },
    toast && [notice(toast.tone, toast.text), iconButton("cross", "Dismiss", dismiss)],
  );

/** Runs what the user asked for, and shows its failure. */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    tell("bad", error.message);
  }
  redraw();
}

/**
 * A modal dialog. `act(fields, {signal, say})` runs on confirmation; if it fails, the dialog stays
 * and shows why. Closing the dialog aborts the signal. With no `act`, it only informs.
 *
 * If `act` returns a function, that is called once the dialog has closed, to open the next. If
 * `consequence(fields)` gives a sentence, nothing is done until the user has agreed to it.
 */
export function ask({ title, body, verb, isDangerous, act, consequence }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const closing = new AbortController();
  const state = { isBusy: false, error: null, remark: "", warning: null };

  async function confirm(fields) {
    show({ isBusy: true, error: null });
    try {
      const warning = await consequence?.(fields);
      if (!dialog.open) return;
      if (warning && warning !== state.warning) {
        show({ isBusy: false, warning });
        dialog.querySelector(".consent input").focus();
        return;
      }
      const next = await act(fields, { signal: closing.signal, say: (remark) => show({ remark }) });
      dialog.close();
      if (typeof next === "function") next();
    } catch (error) {
      if (dialog.open) show({ isBusy: false, error });
      else if (error !== closing.signal.reason) tell("bad", error.message);
    }
    redraw();
  }

  function show(change) {
    const { isBusy, error, remark, warning } = Object.assign(state, change);
    const form = h(
      "form.stack",
      {
        onsubmit: submitted(confirm),
        // What was agreed to was for the values as they were.
        oninput: ({ target }) => warning && target.name && show({ warning: null }),
      },
      h("h2", title),
      body,
      warning &&
        h(
          ".consent.stack.tight",
          { key: warning },
          h("div", { role: "alert" }, notice("warn", warning)),
          h("label.option", h("input", { type: "checkbox", required: true }), "I understand"),
        ),
      h(
        "div",
        { role: "alert" },
        error ? notice("bad", error.message) : remark && h("p.muted", remark),
      ),
      h(
        ".actions",
        button(act ? "Cancel" : "Close", () => dialog.close()),
        act &&
          button(verb, null, {
            class: isDangerous || warning ? "danger" : "primary",
            disabled: isBusy,
          }),
      ),
    );
    patch(dialog, [form]);
  }

  dialog.ariaLabel = title;
  dialog.onclose = () => {
    closing.abort();
    dialog.remove();
  };
  show({});
  dialog.showModal();
}
