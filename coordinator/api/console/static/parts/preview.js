// A look at a picture or a text. A picture is only ever the source of an <img>, where an SVG runs
// no script, and a text, HTML included, is only ever a text node.

import * as s3 from "../api/s3.js";
import { h, redraw } from "../ui/dom.js";
import { size, visible } from "../ui/format.js";
import { Remote } from "../ui/remote.js";
import { card, when } from "../ui/widgets.js";

const MAX_PICTURE_BYTES = 16 << 20;
const MAX_TEXT_BYTES = 64 << 10;
const PICTURE_TYPE = /^image\/(png|jpeg|gif|webp|avif|bmp|svg\+xml)$/;
const PICTURE_ENDING = /\.(png|jpe?g|gif|webp|avif|bmp|svg)$/i;
const TEXT_TYPE = /^text\/|[/+](json|xml|yaml|toml|javascript|x-sh|sql)$/;
const TEXT_ENDING = /\.(txt|md|rst|log|csv|tsv|json|xml|html?|ya?ml|toml|ini|conf|py|js|css|sh)$/i;

/** The type to show it as, if any. Many clients store no type, so the name counts too. */
function typeOf({ key, headers, size_bytes: sizeBytes }) {
  // What is stored compressed has no size that could be bounded.
  if (!sizeBytes || (headers["content-encoding"] ?? "identity") !== "identity") return null;
  const stored = (headers["content-type"] ?? "").split(";")[0].trim().toLowerCase();
  if (PICTURE_TYPE.test(stored)) return stored;
  if (TEXT_TYPE.test(stored)) return "text/plain";
  const ending = key.match(PICTURE_ENDING)?.[1].toLowerCase();
  if (ending) return `image/${{ jpg: "jpeg", svg: "svg+xml" }[ending] ?? ending}`;
  return TEXT_ENDING.test(key) ? "text/plain" : null;
}

const remark = (text) => h("p.muted", `${text} Download it to see it.`);

function picture({ bucket, key, size_bytes: sizeBytes }, type) {
  if (sizeBytes > MAX_PICTURE_BYTES)
    return () => remark(`A picture of over ${size(MAX_PICTURE_BYTES)} has no preview.`);
  const source = new Remote(() => s3.addressAs(bucket, key, type));
  let isBroken = false;
  const onerror = () => {
    isBroken = true;
    redraw();
  };
  source.load();
  return () =>
    isBroken
      ? remark("The browser could not show this picture.")
      : when(source, (src) => h("img.preview", { src, alt: visible(key), onerror }));
}

function text({ bucket, key, size_bytes: sizeBytes }) {
  const isCut = sizeBytes > MAX_TEXT_BYTES;
  const content = new Remote(async () => {
    const bytes = await s3.beginning(bucket, key, MAX_TEXT_BYTES);
    if (bytes.includes(0)) return null;
    // As a stream, so that a character that was cut in two is left out.
    const decoded = new TextDecoder().decode(bytes, { stream: isCut });
    return decoded.replaceAll("\r\n", "\n").replace(/[^\t\n]+/g, visible);
  });
  content.load();
  return () =>
    when(content, (value) =>
      value === null
        ? remark("This is not text in UTF-8.")
        : [
            h("pre.preview", { tabindex: 0, role: "group", "aria-label": "Content" }, value),
            isCut && h("p.muted", `These are the first ${size(MAX_TEXT_BYTES)}.`),
          ],
    );
}

/** Draws the card for what `object` answered. It reads again only when the object has changed. */
export function objectPreview() {
  let shown, render;
  return (found) => {
    const type = typeOf(found);
    if (!type) return null;
    const current = `${found.etag} ${type}`;
    if (shown !== current) render = type === "text/plain" ? text(found) : picture(found, type);
    shown = current;
    return card("Preview", null, render());
  };
}
