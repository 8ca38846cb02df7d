// Links with which anyone downloads one object. The coordinator signs them with the lasting key,
// since a link that this tab signed would end with the sign-in.

import { post } from "../api/admin.js";
import { h } from "../ui/dom.js";
import { time, visible } from "../ui/format.js";
import { ask } from "../ui/prompts.js";
import { choice, copyable, field, notice } from "../ui/widgets.js";

const LIFETIMES = [
  [3600, "1 hour"],
  [86_400, "1 day"],
  [604_800, "7 days"],
];
const isLoopback = () => /^(localhost|127\.[\d.]+|\[::1\])$/.test(location.hostname);

const showLink = ({ url, expires_ns: expiresNs }) =>
  ask({
    title: "The link is ready",
    body: [
      copyable("Link", url),
      h("p.muted", `It works until ${time(expiresNs)}, even if you sign out.`),
      isLoopback() &&
        notice(
          "warn",
          "It works only on this machine. For a link that others can use, open the console at an address that they can reach.",
        ),
    ],
  });

export const askToShare = (bucket, key) =>
  ask({
    title: "Share this object",
    body: [
      h(
        "p",
        "Anyone who has the link can download whatever ",
        h("b", visible(`${bucket}/${key}`)),
        " holds at the time. It ends early if the key that you signed in with is revoked.",
      ),
      field("Expires after", choice("seconds", LIFETIMES, 604_800)),
    ],
    verb: "Create link",
    async act({ seconds }) {
      const wish = { bucket, key, origin: location.origin, lifetime_seconds: Number(seconds) };
      const link = await post("console/share", wish);
      return () => showLink(link);
    },
  });
