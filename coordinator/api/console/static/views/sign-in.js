// Signing in, with an access key or with the ticket that `raidpoly console` put in the address.

import { signIn } from "../api/admin.js";
import { brand } from "../shell.js";
import { h, redraw, submitted } from "../ui/dom.js";
import { button, field, loading, notice } from "../ui/widgets.js";

export function signInView({ ticket, reason }, onSignedIn) {
  let problem = reason;
  let isBusy = false;
  let isRedeeming = ticket !== undefined;

  async function enter(accessKey, secretKey = "") {
    isBusy = true;
    redraw();
    try {
      await signIn(accessKey.trim(), secretKey.trim());
      onSignedIn();
    } catch (error) {
      problem = error.message;
    }
    isBusy = isRedeeming = false;
    redraw();
  }

  const exact = { required: true, autocapitalize: "none", spellcheck: "false" };
  const form = () =>
    h(
      "form.stack",
      { onsubmit: submitted((fields) => enter(fields.access, fields.secret)) },
      h("div", h("h1", "Sign in"), h("p.muted", "You will see what your access key allows.")),
      h("div", { role: "alert" }, problem && notice("bad", problem)),
      !isSecureContext &&
        notice(
          "warn",
          "This connection is not encrypted. Others on the network could read your files or take your key. Use TLS unless you trust it.",
        ),
      field(
        "Access key",
        h("input", { name: "access", autocomplete: "username", autofocus: true, ...exact }),
      ),
      field(
        "Secret key",
        h("input", {
          name: "secret",
          type: "password",
          autocomplete: "current-password",
          ...exact,
        }),
      ),
      button("Sign in", null, { class: "primary", disabled: isBusy }),
    );

  if (isRedeeming) enter(...ticket.split("."));
  return {
    title: "Sign in",
    isBare: true,
    render: () =>
      h(
        "main.entrance",
        { tabindex: -1 },
        brand(),
        h(".card", isRedeeming ? loading() : form()),
        h("p.muted", "Or run ", h("code", "raidpoly console"), " to be signed in."),
      ),
  };
}
