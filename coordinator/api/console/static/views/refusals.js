// Pages that stand in for one that cannot be shown.

import { link } from "../routes.js";
import { h } from "../ui/dom.js";
import { empty, heading } from "../ui/widgets.js";

const refusal = (title, symbol, cause, text) => ({
  title,
  render: () => [
    heading(title),
    h(
      ".card",
      empty(symbol, cause, text, h("a.button", { href: link("overview") }, "Go to the overview")),
    ),
  ],
});

export const forbiddenView = (title) =>
  refusal(
    title,
    "lock",
    "This needs an admin key",
    "Sign in with an admin key that is not limited to buckets.",
  );

export const unknownView = () =>
  refusal("Not found", "search", "There is no such page", "Check the address.");
